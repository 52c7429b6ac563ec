# Times one R peer, in a process of its own. Usage: peers.R TASK INPUT.csv OUTPUT.csv RUNS
# Prints the median seconds, with loading and reading left out, and writes the answers.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])

tasks <- list(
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
