# The R contestants of speed.py: Rscript speed_peers.R NAME FOLDER
suppressMessages({library(spatialreg); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
houses <- read.csv(file.path(arguments[2], "houses.csv"))
weights <- spdep::nb2listw(spdep::read.gal(file.path(arguments[2], "weights.gal")))
linear <- log(price) ~ age + I(age^2) + log(lotsize) + log(livingarea) + baths

set.seed(1)
seconds <- system.time(fit <- switch(arguments[1],
  spBreg_lag = spBreg_lag(linear, houses, weights),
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
