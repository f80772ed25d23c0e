# The R contestants of speed.py: Rscript speed_peers.R NAME FOLDER REPEATS
suppressMessages({library(spatialreg); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
houses <- read.csv(file.path(arguments[2], "houses.csv"))
# read.gal would take far longer than all the fits. The units are numbered in order.
lines <- readLines(file.path(arguments[2], "weights.gal"))[1 + 2 * seq_len(nrow(houses))]
neighbours <- lapply(strsplit(lines, " "), function(ids) sort(as.integer(ids)))
weights <- spdep::nb2listw(structure(neighbours, class = "nb", region.id = rownames(houses)))
linear <- log(price) ~ age + I(age^2) + log(lotsize) + log(livingarea) + baths

cpu <- function(work) sum(system.time(work)[c("user.self", "sys.self")])
megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NULL)
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6
}

once <- function() {
  set.seed(1)
  if (arguments[1] == "spBreg_lag") {
    seconds <- cpu(fit <- spBreg_lag(linear, houses, weights))
    return(c(fit = seconds, rho = mean(fit[, "rho"]), ess = min(coda::effectiveSize(fit)),
             megabytes = megabytes()))
  }
  seconds <- cpu(fit <- lagsarlm(linear, houses, weights, method = "Matrix"))
  more <- cpu({
    traces <- trW(as(weights, "CsparseMatrix"), type = "MC")
    summary(impacts(fit, tr = traces, R = 1000), zstats = TRUE)
  })
  c(fit = seconds, with_impacts = seconds + more, rho = unname(fit$rho), megabytes = megabytes())
}

runs <- replicate(as.integer(arguments[3]), once())
least <- c(apply(runs, 1, min), first = runs[["fit", 1]])
cat("{", toString(sprintf('"%s": %.10g', names(least), least)), "}\n", sep = "")
