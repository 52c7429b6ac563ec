# Times one R peer, in a process of its own. Usage: peers.R TASK INPUT.csv OUTPUT.csv RUNS
# Prints the median seconds, with loading and reading left out, and writes the answers.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])

# actuar takes a column for each year. Reshaping is left out of its time.
actuar_task <- function(formula, ..., newdata = NULL) {
  loadNamespace("actuar")
  years <- length(unique(data$year))
  keys <- data[seq(1, nrow(data), years), c("sector", "risk")]
  wide <- data.frame(keys, t(matrix(data$x, years)), t(matrix(data$w, years)))
  options <- list(formula, wide, ratios = 2 + 1:years, weights = 2 + years + 1:years, ...)
  function() {
    fit <- do.call(actuar::cm, options)
    if (is.null(newdata)) predict(fit)$risk else predict(fit, newdata = newdata)
  }
}
trend <- function(...) {
  actuar_task(~risk, regformula = ~year, regdata = data.frame(year = 1:10), ..., newdata = data.frame(year = 11))
}

tasks <- list(
  hierarchical = function() actuar_task(~ sector + sector:risk, method = "Ohlsson"),
  barycentre = function() trend(adj.intercept = TRUE),
  origin = function() trend(),
  bam = function() {
    loadNamespace("mgcv")
    for (name in c("Area", "VehBrand", "VehGas", "Region")) data[[name]] <- factor(data[[name]])
    formula <- claims ~ s(VehPower) + s(VehAge) + s(DrivAge) + s(BonusMalus) + s(log(Density)) + VehGas +
      s(Area, bs = "re") + s(VehBrand, bs = "re") + s(Region, bs = "re") + offset(log(years))
    function() fitted(mgcv::bam(formula, poisson, data, discrete = TRUE, nthreads = 2))
  },
  lmer = function() {
    loadNamespace("lme4")
    data$s <- factor(data$s)
    data$d <- factor(data$d)
    function() fitted(lme4::lmer(y ~ 1 + (1 | s) + (1 | d), data))
  }
)

task <- suppressMessages(tasks[[arguments[1]]]())
seconds <- numeric()
for (run in seq_len(as.integer(arguments[4]))) {
  seconds[run] <- system.time(answer <- task())[["elapsed"]]
}
write.csv(data.frame(answer = answer), arguments[3], row.names = FALSE)
cat(median(seconds))
