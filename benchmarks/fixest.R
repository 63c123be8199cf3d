# Times R's fixest on one model. Arguments: Parquet file, function, formula, the two id columns,
# threads, and "refits", "once" or "twoway". Prints seconds, peak bytes, then the coefficients, or their
# jackknife standard errors.
suppressMessages(library(fixest))
given <- commandArgs(trailingOnly = TRUE)
rows <- as.data.frame(nanoparquet::read_parquet(given[1]))
model <- as.formula(given[3])
first <- rows[[given[4]]]
second <- rows[[given[5]]]
setFixest_nthreads(as.integer(given[6]))
setFixest_notes(FALSE)

fit <- switch(given[2],
  ols = function(d) feols(model, d, only.coef = TRUE),
  poisson = function(d) fepois(model, d, only.coef = TRUE),
  logit = function(d) feglm(model, d, family = "logit", only.coef = TRUE)
)
invisible(try(fit(rows[seq_len(min(nrow(rows), 5000)), ]), silent = TRUE))

job <- if (given[7] == "refits") {
  function() {
    refits <- do.call(rbind, lapply(unique(c(first, second)), function(unit) {
      fit(rows[first != unit & second != unit, ])
    }))
    apply(refits, 2, sd) * (nrow(refits) - 1) / sqrt(nrow(refits))
  }
} else if (given[7] == "twoway") {
  estimate <- if (given[2] == "ols") feols else fepois
  function() coef(estimate(model, rows, cluster = given[4:5], lean = TRUE))
} else {
  function() fit(rows)
}
seconds <- system.time(values <- job())[["elapsed"]]
peak <- 1024 * as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
if (seconds < 10) seconds <- min(seconds, system.time(job())[["elapsed"]])
cat(seconds, peak, format(values, digits = 15), "\n")
