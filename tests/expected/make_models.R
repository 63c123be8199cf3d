# Makes models.csv, the reference figures of tests/models/test_reference_values.py:
#
#   DYADREG_DATA=FOLDER Rscript tests/expected/make_models.R OUTPUT.csv [CASE ...]
#
# FOLDER holds the real data files named below. Without a CASE, every case is made.
# It needs R 4.1 or later with fixest (last run with 0.14.2), haven and nanoparquet.

library(fixest)
setFixest_nthreads(1)
setFixest_notes(FALSE)

datasets <- list(
  gravity = list(file = "log_of_gravity.dta", dyad = c("s2_ex", "s1_im")),
  wto = list(file = "wto_panel.parquet", dyad = c("exporter", "importer")),
  nyakatoke = list(file = "nyakatoke.csv", dyad = c("ego", "alter"))
)

case <- function(dataset, model, formula, where = TRUE, weights = NULL) {
  list(
    dataset = datasets[[dataset]], model = model, formula = formula,
    where = substitute(where), weights = weights
  )
}

wto_years <- seq(1986, 2006, by = 4)
risk_sharing <- link ~ log(distance) + kinship_pcs + same_religion + same_clan + wealth_difference

cases <- list(
  gravity_ols_fe = case(
    "gravity", "ols",
    log(trade) ~ ldist + border + comlang + colony + comfrt_wto | s2_ex + s1_im,
    where = trade > 0
  ),
  gravity_wls = case(
    "gravity", "ols", log(trade) ~ lypex + lypim + ldist,
    where = trade > 0, weights = "lyex"
  ),
  gravity_iv = case(
    "gravity", "ols", log(trade) ~ lypex + lypim | comfrt_wto ~ ldist + border,
    where = trade > 0
  ),
  gravity_ppml = case(
    "gravity", "poisson",
    trade ~ lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex +
      landl_im + lremot_ex + lremot_im + comfrt_wto + open_wto
  ),
  wto_ols_fe = case(
    "wto", "ols",
    log(trade) ~ log(dist) + cntg + lang + clny + rta | exporter^year + importer^year,
    where = year %in% wto_years & trade > 0 & exporter != importer
  ),
  wto_ppml_fe = case(
    "wto", "poisson", trade ~ rta | exporter^year + importer^year + exporter^importer,
    where = year %in% wto_years
  ),
  wto_border_years = case(
    "wto", "poisson",
    trade ~ rta + i(year, intl, ref = 1986) | exporter^year + importer^year + exporter^importer,
    where = year %in% wto_years
  ),
  wto_lags = case(
    "wto", "poisson", trade ~ rta + rta_before | exporter^year + importer^year + exporter^importer,
    where = year %in% wto_years & !is.na(rta_before)
  ),
  wto_pair_trends_ols = case(
    "wto", "ols", log(trade) ~ rta | exporter^year + importer^year + exporter^importer[year],
    where = year %in% wto_years & trade > 0
  ),
  nyakatoke_logit = case("nyakatoke", "logit", risk_sharing),
  nyakatoke_probit = case("nyakatoke", "probit", risk_sharing),
  gravity_gamma = case(
    "gravity", "gamma", trade ~ lypex + lypim + ldist + border,
    where = trade > 0
  )
)

# fixest reports the expected Hessian, which is the observed one only under a canonical link. The
# other models give the first derivative of a row's log likelihood in eta, and minus the second.
models <- list(
  ols = list(),
  poisson = list(family = poisson()),
  logit = list(family = binomial("logit")),
  probit = list(family = binomial("probit"), derivatives = function(y, eta) {
    side <- 2 * y - 1
    slope <- side * dnorm(eta) / pnorm(side * eta)
    list(slope = slope, curvature = slope * (slope + eta))
  }),
  gamma = list(family = Gamma("log"), derivatives = function(y, eta) {
    list(slope = y / exp(eta) - 1, curvature = y / exp(eta))
  })
)

read_rows <- function(case, folder) {
  path <- file.path(folder, case$dataset$file)
  read <- switch(tools::file_ext(path),
    dta = function(path) haven::zap_labels(haven::read_dta(path)),
    parquet = nanoparquet::read_parquet,
    csv = read.csv
  )
  rows <- as.data.frame(read(path))
  # As numbers, so that a boolean's term keeps the name of its column.
  is_boolean <- vapply(rows, function(column) all(unique(column) %in% c("True", "False")), TRUE)
  rows[is_boolean] <- lapply(rows[is_boolean], function(column) as.numeric(column == "True"))
  if ("exporter" %in% names(rows)) {
    rows$intl <- as.numeric(rows$exporter != rows$importer)
    cell <- function(year) paste(rows$exporter, rows$importer, year)
    rows$rta_before <- rows$rta[match(cell(rows$year - 4), cell(rows$year))]
  }
  rows[eval(case$where, rows), ]
}

fit_case <- function(case, given) {
  model <- models[[case$model]]
  weights <- if (is.null(case$weights)) rep(1, nrow(given)) else given[[case$weights]]
  if (is.null(model$family)) {
    fit <- feols(case$formula, given, weights = weights, fixef.tol = 1e-11)
  } else {
    fit <- feglm(
      case$formula, given,
      family = model$family, weights = weights, fixef.tol = 1e-11, glm.tol = 3e-13, glm.iter = 500
    )
    stopifnot(fit$convStatus)
  }
  rows <- given[obs(fit), ]
  if (is.null(model$derivatives)) {
    return(list(rows = rows, coef = coef(fit), scores = fit$scores, hessian = fit$hessian))
  }
  finish_by_newton(fit, rows, weights[obs(fit)], model$derivatives)
}

# With the expected Hessian, fixest converges only linearly: at its tightest tolerance, the gamma
# case stops 2e-5 standard errors short, which is more than the test allows.
finish_by_newton <- function(fit, rows, weights, derivatives) {
  if (!is.null(fit$fixef_vars)) stop("The observed Hessian is not written for fixed effects.")
  x <- model.matrix(fit, data = rows, type = "rhs")
  y <- model.matrix(fit, data = rows, type = "lhs")
  coef <- coef(fit)
  for (iteration in 1:20) {
    by_row <- derivatives(y, drop(x %*% coef))
    scores <- x * weights * by_row$slope
    hessian <- crossprod(x, x * weights * by_row$curvature)
    step <- solve(hessian, colSums(scores))
    if (max(abs(step)) < 1e-11) {
      return(list(rows = rows, coef = coef, scores = scores, hessian = hessian))
    }
    coef <- coef + step
  }
  stop("Newton's method did not converge.")
}

# Row by row from the definition, so that it shares no shortcut with the code that it checks.
dyadic_se <- function(scores, hessian, first, second) {
  meat <- 0
  for (row in seq_along(first)) {
    shares_a_unit <- first == first[row] | first == second[row] |
      second == first[row] | second == second[row]
    meat <- meat + outer(scores[row, ], colSums(scores[shares_a_unit, , drop = FALSE]))
  }
  bread <- solve(hessian)
  sqrt(diag(bread %*% meat %*% bread))
}

jackknife_se <- function(case, rows, first, second, terms) {
  units <- union(first, second)
  refits <- do.call(rbind, lapply(units, function(unit) {
    fit_case(case, rows[first != unit & second != unit, ])$coef[terms]
  }))
  stopifnot(!anyNA(refits))
  centred <- sweep(refits, 2, colMeans(refits))
  sqrt((length(units) - 1) / length(units) * colSums(centred^2))
}

reference_figures <- function(name, folder) {
  message(name)
  case <- cases[[name]]
  fit <- fit_case(case, read_rows(case, folder))
  rows <- fit$rows
  ids <- lapply(rows[case$dataset$dyad], as.character)
  units <- union(ids[[1]], ids[[2]])
  first <- match(ids[[1]], units)
  second <- match(ids[[2]], units)
  terms <- names(fit$coef)
  ours <- sub("rta_before", "lag(rta, 4)", sub("(Intercept)", "Intercept", terms, fixed = TRUE))
  data.frame(
    case = name,
    rows = nrow(rows),
    units = length(units),
    term = sub("^fit_", "", ours),
    coef = signif(fit$coef, 9),
    se_dyadic = signif(dyadic_se(fit$scores, fit$hessian, first, second), 9),
    se_jackknife = signif(jackknife_se(case, rows, first, second, terms), 9)
  )
}

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) == 0) stop("Usage: Rscript make_models.R OUTPUT.csv [CASE ...]")
folder <- Sys.getenv("DYADREG_DATA")
if (!dir.exists(folder)) stop("Set DYADREG_DATA to the folder of real data.")
chosen <- if (length(arguments) > 1) arguments[-1] else names(cases)
unknown <- setdiff(chosen, names(cases))
if (length(unknown) > 0) stop("No such case: ", toString(unknown))

figures <- do.call(rbind, lapply(chosen, reference_figures, folder))
write.csv(figures, arguments[1], row.names = FALSE, quote = any(grepl(",", figures$term)))
