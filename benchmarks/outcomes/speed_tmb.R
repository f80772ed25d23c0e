# Maximum likelihood of spatial counts by Laplace's method, with standard errors and no impacts.
# Its argument is a folder with data.csv, W.mtx and speed_tmb.cpp. Compiling is not timed.
suppressMessages({library(TMB); library(Matrix)})
setwd(commandArgs(TRUE)[1])
invisible(compile("speed_tmb.cpp", flags = "-O1"))
dyn.load(dynlib("speed_tmb"))
table <- read.csv("data.csv")
W <- as(readMM("W.mtx"), "CsparseMatrix")

started <- proc.time()
nodes <- 0.4 + 0.5 * cos(pi * (1:12 - 0.5) / 12)
exact <- sapply(nodes, function(rho) determinant(Diagonal(nrow(W)) - rho * W)$modulus)
X <- model.matrix(~ x + d + sin(v), table)
given <- list(y = table$y, X = X, W = W, logdet = solve(outer(nodes, 11:0, "^"), exact))
start <- list(b = rep(0, ncol(X)), rho = 0.3, log_sigma = -0.5, z = log(table$y + 0.5))
model <- MakeADFun(given, start, random = "z", DLL = "speed_tmb", silent = TRUE)
ends <- function(of_rho, other) ifelse(names(model$par) == "rho", of_rho, other)
fit <- nlminb(model$par, model$fn, model$gr, lower = ends(-0.1, -Inf), upper = ends(0.9, Inf))
stopifnot(fit$convergence == 0)
sds <- sqrt(diag(solve(optimHess(fit$par, model$fn, model$gr))))
seconds <- sum((proc.time() - started)[1:2])

peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(sprintf(
  '{"sampling, CPU s": %f, "rho": %f, "its sd": %f, "MB": %f}\n',
  seconds, fit$par[["rho"]], sds[["rho"]], as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6
))
