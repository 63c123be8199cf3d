# Makes statistics.csv, for tests/models/test_results.py, with fixest (last run with 0.14.2):
#
#   cd tests/expected && Rscript make_statistics.R
library(fixest)
rows <- read.csv("../cases/diverging_refit.csv")
rows$w <- 1 + (seq_len(nrow(rows)) - 1) %% 3

cases <- read.table(header = TRUE, sep = ";", strip.white = TRUE, colClasses = "character", text = "
  model;   formula;                 weights; offset
  ols;     y ~ a + b;               ;
  ols;     y ~ 0 + a;               ;
  ols;     y ~ a | i + t;           ;
  ols;     y ~ a + b | j;           w;
  ols;     y ~ 1 | i;               ;
  ols;     y ~ 1 | t | a ~ b;       w;
  poisson; y ~ a | i;               ;
  poisson; I(100 * y) ~ a;          w;
  poisson; y ~ b;                   ;        o
  gamma;   y ~ a + b;               w;
  gamma;   y ~ a | t;               ;        o
  logit;   I(y > 0.5) ~ a | t;      w;
  probit;  I(y > 0.5) ~ a + b;      ;
")
families <- list(poisson = poisson(), gamma = Gamma("log"), logit = binomial(), probit = binomial("probit"))

figures <- function(case) {
  column <- function(name) if (nzchar(name)) rows[[name]]
  shared <- list(as.formula(case$formula), rows, weights = column(case$weights), fixef.tol = 1e-10)
  fit <- if (case$model == "ols") {
    do.call(feols, shared)
  } else {
    do.call(feglm, c(shared, list(family = families[[case$model]], offset = column(case$offset), glm.tol = 1e-12, glm.iter = 200)))
  }
  found <- unlist(fitstat(fit, ~ r2 + wr2 + rmse + ll + pr2))
  found <- setNames(c(found, deviance(fit)), c("r2", "within_r2", "rmse", "log_likelihood", "pseudo_r2", "deviance"))
  # fixest gives these too, but they have no meaning.
  if (case$model == "ols") found["pseudo_r2"] <- NA
  if (case$model == "ols" && nzchar(case$weights)) found["log_likelihood"] <- NA
  if (isTRUE(fit$is_iv)) found[c("r2", "within_r2", "log_likelihood")] <- NA
  # fixest 0.14 is wrong for gamma, and for a weighted Poisson's null, so those come from glm.
  if (case$model == "gamma" || (case$model == "poisson" && nzchar(case$weights))) {
    w <- column(case$weights)
    by_glm <- function(formula, offset) {
      as.numeric(logLik(do.call(glm, list(formula, families[[case$model]], rows, weights = w, offset = offset, epsilon = 1e-13, maxit = 200))))
    }
    dummies <- as.formula(sub("\\| (\\w+)", "+ factor(\\1)", case$formula))
    if (case$model == "gamma") found["log_likelihood"] <- by_glm(dummies, column(case$offset))
    y <- eval(dummies[[2]], rows)
    null <- if (case$model == "gamma") by_glm(y ~ 1, NULL) else sum(w * (y * log(weighted.mean(y, w)) - weighted.mean(y, w) - lgamma(y + 1)))
    found["pseudo_r2"] <- 1 - found["log_likelihood"] / null
  }
  signif(found, 9)
}

all <- do.call(rbind, lapply(split(cases, seq_len(nrow(cases))), figures))
write.csv(cbind(cases, all), "statistics.csv", row.names = FALSE)
