# Writes staggered.csv: fixest's cells and averages for the panel of tests/inference/test_sunab.py.
library(fixest)

d <- expand.grid(j = 0:13, i = 0:13, t = 1:6)
d$start <- c(10000, 3, 10000, 4, 6, 10000, 4)[(d$i * d$j + d$i + d$j) %% 7 + 1]
n <- seq_len(nrow(d))
d$x <- sin(n^2)
d$w <- 1.5 + cos(3 * n)
d$y <- exp(sin(d$i * d$t) + cos(d$j + d$t) + d$x / 4 + (d$t >= d$start) * d$t / 9 + sin(n^2 / 7) / 2)

tight <- list(fixef.tol = 1e-11, cluster = ~i^j, ssc = ssc(K.adj = FALSE, G.adj = FALSE))
plain <- y ~ sunab(start, t) + x | i^t + j^t + i^j
fits <- list(
  ols = do.call(feols, c(list(plain, d), tight)),
  weights = do.call(feols, c(list(plain, d, weights = ~w), tight)),
  poisson = do.call(fepois, c(list(plain, d, glm.tol = 1e-12), tight)),
  ref = do.call(feols, c(list(y ~ sunab(start, t, ref.p = c(-2, -5)) + x | i^t + j^t + i^j, d), tight))
)
rows <- lapply(names(fits), function(case) {
  tables <- lapply(list(FALSE, "att", "period", "cohort"), function(agg) {
    summary(fits[[case]], agg = agg)$coeftable[, 1:2]
  })
  table <- do.call(rbind, tables)
  unique(data.frame(case, term = rownames(table), estimate = table[, 1], ordered_pair = table[, 2]))
})
found <- do.call(rbind, rows)
found[3:4] <- signif(found[3:4], 10)
write.csv(found, "staggered.csv", row.names = FALSE, quote = FALSE)
