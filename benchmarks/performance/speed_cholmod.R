# CHOLMOD's analysis, for speed.py: Rscript speed_cholmod.R FOLDER REPEATS
suppressMessages(library(Matrix))
arguments <- commandArgs(trailingOnly = TRUE)
A <- as(readMM(file.path(arguments[1], "matrix.mtx")), "CsparseMatrix")
cpu <- function(work) sum(system.time(work)[c("user.self", "sys.self")])

# Matrix does not offer the analysis alone, so a second factorisation is taken from the first.
first <- second <- Inf
for (i in seq_len(as.integer(arguments[2]))) {
  A@factors <- list()
  first <- min(first, cpu(L <- Cholesky(A, super = TRUE)))
  second <- min(second, cpu(update(L, A)))
}
cat(sprintf('{"seconds": %g, "numbers": %d}\n', first - second, length(L@x)))
