# CHOLMOD's analysis, for speed.py: Rscript speed_cholmod.R FOLDER REPEATS
suppressMessages(library(Matrix))
arguments <- commandArgs(trailingOnly = TRUE)
A <- as(readMM(file.path(arguments[1], "matrix.mtx")), "CsparseMatrix")

# Matrix does not offer the analysis alone, so it gets a matrix that fails at the first pivot.
negative <- -A
analysis <- function() {
  times <- system.time(suppressWarnings(try(Cholesky(negative, LDL = FALSE), silent = TRUE)))
  sum(times[c("user.self", "sys.self")])
}
seconds <- min(replicate(as.integer(arguments[2]), analysis()))
numbers <- length(Cholesky(A, super = TRUE)@x)
cat(sprintf('{"seconds": %g, "numbers": %d}\n', seconds, numbers))
