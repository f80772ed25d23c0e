# The R contestants of speed.py: Rscript speed_peers.R NAME FOLDER
suppressMessages({library(spatialreg); library(mgcv); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
houses <- read.csv(file.path(arguments[2], "houses.csv"))
weights <- spdep::nb2listw(spdep::read.gal(file.path(arguments[2], "weights.gal")))
linear <- log(price) ~ age + I(age^2) + log(lotsize) + log(livingarea) + baths

profiled_reml <- function() {
  W <- as(weights, "CsparseMatrix")
  y <- log(houses$price)
  lagged <- as.numeric(W %*% y)
  loss <- function(rho) {
    houses$filtered <- y - rho * lagged
    fit <- gam(
      filtered ~ baths + s(age, bs = "ps", k = 8) + s(log(lotsize), bs = "ps") +
        s(log(livingarea), bs = "ps") + te(east, north, bs = "ps", k = 8, np = FALSE),
      data = houses, method = "REML"
    )
    fit$gcv.ubre - determinant(Diagonal(nrow(W)) - rho * W)$modulus
  }
  optimize(loss, c(0, 0.9), tol = 1e-3)$minimum  # a short, coarse search favours the peer
}

set.seed(1)
seconds <- system.time(fit <- switch(arguments[1],
  spBreg_lag = spBreg_lag(linear, houses, weights),
  mgcv = profiled_reml(),
  lagsarlm = lagsarlm(linear, houses, weights, method = "Matrix")$rho
))[["elapsed"]]

result <- list(seconds = seconds, rho = unname(fit))
if (arguments[1] == "spBreg_lag") {
  result$rho <- mean(fit[, "rho"])
  result$ess <- min(coda::effectiveSize(fit))
}
if (file.exists("/proc/self/status")) {
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  result$megabytes <- as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6
}
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n", sep = "")
