# The R side of r_compare. Everything from Python arrives as an argument; nothing is pasted into code.

need <- function(package) {
  if (!suppressWarnings(suppressMessages(requireNamespace(package, quietly = TRUE)))) stop("missing package: ", package)
}

quietly <- function(expression) suppressMessages(suppressWarnings(expression))

# Under the C locale R would garble accented names.
in_unicode <- function(expression) {
  if (!l10n_info()[["UTF-8"]]) {
    old <- Sys.getlocale("LC_CTYPE")
    on.exit(Sys.setlocale("LC_CTYPE", old))
    for (name in c("C.UTF-8", "en_US.UTF-8", "UTF-8")) if (nzchar(quietly(Sys.setlocale("LC_CTYPE", name)))) break
  }
  expression
}

# A formula is code, so it may call only what glmmsae's own parser allows.
checked_formula <- function(text, allowed, env) {
  check <- function(node) {
    if (!is.call(node)) return(invisible())
    head <- node[[1]]
    if (is.call(head) && identical(head[[1]], as.name("::"))) head <- head[[3]]
    if (!is.name(head) || !(as.character(head) %in% allowed)) stop("a formula cannot call ", deparse(head)[1])
    applied <- as.list(node)[["FUN"]]
    if (!is.null(applied) && !(deparse(applied)[1] %in% c(allowed, "length"))) stop("a formula cannot call ", deparse(applied)[1])
    for (j in seq_along(node)[-1]) if (is.call(node[[j]])) check(node[[j]])
  }
  parsed <- parse(text = text, keep.source = FALSE, encoding = "UTF-8")[[1]]
  check(parsed)
  eval(parsed, env)
}

model_environment <- function(job) {
  env <- new.env(parent = asNamespace("stats"))
  env$bs <- splines::bs
  env$ns <- splines::ns
  if (requireNamespace("lme4", quietly = TRUE)) env$dummy <- lme4::dummy
  env$data <- structure(job$data, class = "data.frame", row.names = c(NA, -length(job$data[[1]])))
  for (name in names(job$both_contrasts)) contrasts(env$data[[name]], ncol(job$both_contrasts[[name]])) <- job$both_contrasts[[name]]
  for (name in c("weights", "offset", "subset", "contrasts")) env[[paste0(".", name)]] <- job[[name]]
  env
}

call_with <- function(name, job, ...) {
  env <- model_environment(job)
  arguments <- list(formula = checked_formula(job$formula, job$allowed, env), data = quote(data))
  for (extra in c("weights", "offset", "subset", "contrasts")) {
    if (!is.null(job[[extra]])) arguments[[extra]] <- as.name(paste0(".", extra))
  }
  given <- list(...)
  for (extra in names(given)) {
    if (is.null(given[[extra]])) next
    env[[paste0(".", extra)]] <- given[[extra]]
    arguments[[extra]] <- if (is.atomic(given[[extra]])) given[[extra]] else as.name(paste0(".", extra))
  }
  quietly(eval(as.call(c(name, arguments)), env))
}

family_of <- function(job, size = job$size) {
  if (job$family == "negative_binomial") return(do.call(MASS::negative.binomial, list(size, job$link)))
  do.call(switch(job$family, binomial = binomial, poisson = poisson, gamma = Gamma, gaussian = gaussian,
                 inverse_gaussian = inverse.gaussian), list(job$link))
}

tight <- list(rhoend = 1e-9, maxfun = 1e4)

# From version 1.1-38, lme4 skips the derivatives of a large model unless they are asked for.
glmer_control <- function(..., calc.derivs = TRUE) lme4::glmerControl(calc.derivs = calc.derivs, tolPwrss = 1e-12, check.nobs.vs.nRE = "ignore", ...)
lmer_control <- function(...) lme4::lmerControl(check.nobs.vs.nRE = "ignore", ...)

# A merMod at the given estimates: the optimiser only evaluates its start.
model_at <- function(job, theta, beta, size, derivatives = TRUE) {
  need("lme4")
  stay <- function(par, fn, lower, upper, control) list(par = par, fval = fn(par), conv = 0)
  if (job$linear) {
    control <- lmer_control(optimizer = stay, restart_edge = FALSE, boundary.tol = 0, calc.derivs = FALSE)
    return(call_with(quote(lme4::lmer), job, REML = job$reml, start = list(theta = theta), control = control))
  }
  control <- glmer_control(optimizer = stay, boundary.tol = 0, nAGQ0initStep = job$nagq == 0, calc.derivs = derivatives)
  start <- if (job$nagq == 0) list(theta = theta) else c(list(theta = theta), if (length(beta)) list(fixef = beta))
  call_with(quote(lme4::glmer), job, family = family_of(job, size), nAGQ = job$nagq, start = start, control = control)
}

# Some versions leave the saturated model's term out under quadrature. At a variance of zero both rules are exact,
# so their difference there is whatever this version leaves out.
quadrature_offset <- function(job, beta, size) {
  if (job$linear || job$nagq <= 1) return(0)
  at_zero <- function(nagq) as.numeric(logLik(model_at(modifyList(job, list(nagq = nagq)), 0, beta, size, FALSE)))
  at_zero(1) - at_zero(job$nagq)
}

# The same, but its call and its record of the optimiser are the usual ones, which update, confint and bootMer use.
ordinary_model_at <- function(job, theta, beta, size) {
  model <- model_at(job, theta, beta, size)
  env <- environment(formula(model))
  model@call$start <- NULL
  model@call$control <- if (job$linear) quote(lme4::lmerControl(check.nobs.vs.nRE = "ignore")) else
    quote(lme4::glmerControl(check.nobs.vs.nRE = "ignore"))
  model@optinfo$optimizer <- if (job$linear) "nloptwrap" else "Nelder_Mead"
  model@optinfo$control <- list()
  # A caller may have a `data` of its own, and some functions look there first.
  model@call$data <- call("get", "data", envir = env)
  if (!job$linear) model@call$family <- call("get", ".family", envir = env)
  if (!is.null(job$contrasts)) model@call$contrasts <- call("get", ".contrasts", envir = env)
  model
}

# Our standard errors allow for an estimated size, so R's come from the Hessian of its own deviance with the size in it.
with_free_size <- function(job, model) {
  found <- describe_lme4(model)
  size <- size_of(model)
  if (is.null(size) || !is.null(job$size) || job$nagq == 0 || size > 1e4 || !length(found$beta)) return(found)
  theta <- lme4::getME(model, "theta")
  free <- abs(theta) > 1e-4
  deviance_at <- function(log_size) {
    control <- glmer_control(nAGQ0initStep = FALSE)
    own <- call_with(quote(lme4::glmer), job, family = family_of(job, exp(log_size)), nAGQ = job$nagq, control = control, devFunOnly = TRUE)
    constant <- -2 * quadrature_offset(job, found$beta, exp(log_size))
    function(x) own(c(replace(theta, free, x[seq_len(sum(free))]), tail(x, length(found$beta)))) + constant
  }
  spread <- t(chol(as.matrix(quietly(vcov(model)))))
  axes <- as.matrix(Matrix::bdiag(diag(0.05, sum(free)), spread))
  centre <- c(theta[free], found$beta)
  k <- length(centre) + 1
  h <- 0.05
  functions <- lapply(log(size) + c(-2, -1, 0, 1, 2) * h * 0.3, deviance_at)
  at <- function(steps) functions[[3 + steps[k]]](centre + h * as.vector(axes %*% steps[-k]))
  unit <- diag(k)
  hessian <- outer(seq_len(k), seq_len(k), Vectorize(function(a, b) if (b > a) 0 else
    (at(unit[a, ] + unit[b, ]) - at(unit[a, ] - unit[b, ]) - at(unit[b, ] - unit[a, ]) + at(-unit[a, ] - unit[b, ])) / (4 * h^2)))
  hessian <- hessian + t(hessian) - diag(diag(hessian))
  own <- sum(free) + seq_along(found$beta)
  found$se <- unname(standard_errors(spread %*% (2 * solve(hessian))[own, own] %*% t(spread)))
  found
}

evaluated_at <- function(job, theta, beta, size) {
  tryCatch({
    there <- with_free_size(job, model_at(job, theta, beta, size))
    list(at_ours = there$loglik + quadrature_offset(job, beta, size), there = there)
  }, error = function(e) list(at_ours = NaN))
}

fit_lme4 <- function(job) {
  if (job$linear) {
    return(call_with(quote(lme4::lmer), job, REML = job$reml, control = lmer_control(optimizer = "bobyqa", optCtrl = tight)))
  }
  at_size <- function(size, ...) {
    control <- glmer_control(optimizer = "bobyqa", optCtrl = tight, ...)
    call_with(quote(lme4::glmer), job, family = family_of(job, size), nAGQ = job$nagq, control = control)
  }
  if (job$family != "negative_binomial" || !is.null(job$size)) return(at_size(job$size))
  # glmer.nb searches the size as this does, but to a looser tolerance.
  profile <- function(log_size) {
    model <- at_size(exp(log_size), calc.derivs = FALSE)
    as.numeric(logLik(model)) + quadrature_offset(job, lme4::fixef(model), exp(log_size))
  }
  at_size(exp(optimize(profile, c(-4, 12), maximum = TRUE, tol = 1e-5)$maximum))
}

size_of <- function(model) {
  family <- family(model)
  if (startsWith(family$family, "Negative Binomial")) get(".Theta", environment(family$variance))
}

standard_errors <- function(covariance) sqrt(diag(as.matrix(covariance)))

random_part <- function(covariances, modes) {
  list(groups = sub("[.][0-9]+$", "", names(covariances)), covariances = lapply(unname(covariances), function(block) as.vector(block[, ])),
       modes = lapply(modes, function(frame) list(levels = rownames(frame), values = as.vector(as.matrix(frame)))))
}

describe_lme4 <- function(model) {
  c(list(program = paste("lme4", packageVersion("lme4")), names = as.character(names(lme4::fixef(model))),
         beta = unname(lme4::fixef(model)), se = if (length(lme4::fixef(model))) unname(standard_errors(quietly(vcov(model)))) else numeric(),
         loglik = as.numeric(logLik(model)), fitted = unname(fitted(model)),
         dispersion = if (lme4::isLMM(model)) sigma(model)^2 else size_of(model)),
    random_part(lme4::VarCorr(model), lme4::ranef(model, condVar = FALSE)))
}

describe_glmmtmb <- function(job) {
  need("glmmTMB")
  control <- glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 2000, rel.tol = 1e-12))
  start <- job$start
  if (!is.null(start)) {
    # The dispersion's name and scale differ between versions; a start of the wrong scale is only a little worse.
    name <- if (packageVersion("glmmTMB") >= "1.1.10") "betadisp" else "betad"
    start[[name]] <- log(start$dispersion) * if (job$family == "gamma") -1 else 1
    start$dispersion <- NULL
    control$optCtrl$iter.max <- 300
    control$optArgs <- list(scale = 1 / c(job$start_scale, rep(0.3, length(start$theta) + 1)))
  }
  model <- call_with(quote(glmmTMB::glmmTMB), job, family = family_of(job), control = control, start = start)
  beta <- glmmTMB::fixef(model)$cond
  se <- standard_errors(vcov(model)$cond)
  if (!is.null(start)) {
    # glmmTMB differences its gradient in steps of 0.001, which can be larger than these coefficients.
    hessian <- optimHess(model$fit$par, model$obj$fn, model$obj$gr, control = list(ndeps = 0.01 / control$optArgs$scale))
    se <- standard_errors(chol2inv(chol(hessian)))[seq_along(beta)]
  }
  c(list(program = paste("glmmTMB", packageVersion("glmmTMB")), names = names(beta), beta = unname(beta),
         se = unname(se), loglik = -model$fit$objective,
         fitted = unname(fitted(model)), dispersion = sigma(model)^2),
    random_part(glmmTMB::VarCorr(model)$cond, glmmTMB::ranef(model, condVar = FALSE)$cond))
}

describe_plain <- function(job) {
  model <- if (job$linear) call_with(quote(lm), job) else
    call_with(quote(glm), job, family = family_of(job), control = list(epsilon = 1e-13, maxit = 100))
  kept <- !is.na(coef(model))
  rescale <- if (job$linear && !job$reml) sqrt(df.residual(model) / nobs(model)) else 1
  list(program = "stats", names = names(which(kept)), beta = unname(coef(model)[kept]),
       se = unname(standard_errors(vcov(model))[kept]) * rescale, fitted = unname(fitted(model)),
       loglik = as.numeric(if (job$linear) logLik(model, REML = job$reml) else logLik(model)),
       covariances = list(), modes = list())
}

reference <- function(job) {
  if (job$program == "glmmTMB") return(describe_glmmtmb(job))
  if (job$program == "stats") return(describe_plain(job))
  need("lme4")
  model <- fit_lme4(job)
  found <- with_free_size(job, model)
  found$loglik <- found$loglik + quadrature_offset(job, lme4::fixef(model), size_of(model))
  found
}

model_matrix <- function(job) {
  env <- model_environment(job)
  frame <- model.frame(checked_formula(job$formula, job$allowed, env), env$data, drop.unused.levels = TRUE)
  X <- model.matrix(terms(frame), frame)
  list(names = colnames(X), values = as.vector(X))
}

fay_herriot <- function(job) {
  need("metafor")
  X <- matrix(model_matrix(job)$values, nrow = length(job$y))[, job$kept, drop = FALSE][job$sampled, , drop = FALSE]
  control <- list(threshold = 1e-12 * mean(job$variances), tol = 1e-13 * mean(job$variances), maxiter = 10000, stepadj = 0.5,
                  REMLf = FALSE, tau2.max = 100 * (var(job$y[job$sampled]) + max(job$variances)))
  model <- quietly(metafor::rma(job$y[job$sampled], job$variances, mods = X, intercept = FALSE, method = job$method, control = control))
  predicted <- metafor::blup(model)
  list(program = paste("metafor", packageVersion("metafor")), beta = as.vector(model$beta), se = model$se, variance = model$tau2,
       loglik = as.numeric(logLik(model)), estimate = as.vector(predicted$pred), naive = as.vector(predicted$se)^2)
}

direct <- function(job) {
  need("survey")
  old <- options(survey.lonely.psu = "adjust")
  on.exit(options(old))
  n <- length(job$y)
  data <- data.frame(y = job$y, area = job$area, w = if (is.null(job$weights)) 1 else job$weights,
                     strata = if (job$by_area) ifelse(is.na(job$y + job$area), -1, job$area) else if (is.null(job$strata)) 0 else job$strata,
                     cluster = if (is.null(job$cluster)) seq_len(n) else job$cluster)
  data$fpc <- job$fpc
  design <- survey::svydesign(~cluster, strata = ~strata, weights = ~w, fpc = if (!is.null(job$fpc)) ~fpc, data = data, nest = TRUE)
  design <- design[!is.na(data$y) & !is.na(data$area) & data$w > 0, ]
  found <- quietly(survey::svyby(~y, ~area, design, if (job$total) survey::svytotal else survey::svymean))
  list(program = paste("survey", packageVersion("survey")), area = found$area, estimate = found$y, se = found$se)
}

plain_column <- function(column) {
  if (is.factor(column)) list(codes = as.integer(column), levels = levels(column), ordered = is.ordered(column))
  else if (is.character(column)) plain_column(factor(column))
  else list(values = as.numeric(column), logical = is.logical(column))
}

dataset <- function(name, package) {
  need(package)
  env <- new.env()
  quietly(data(list = if (package == "survey" && startsWith(name, "api")) "api" else name, package = package, envir = env))
  if (!is.data.frame(env[[name]])) stop("there is no data frame ", name, " in ", package)
  lapply(env[[name]], plain_column)
}

# A saved model holds its matrices, which say what was fitted whatever its formula, contrasts and options were.
saved_model <- function(path) {
  need("lme4")
  model <- readRDS(path)
  if (!isS4(model) || !(class(model)[1] %in% c("lmerMod", "glmerMod", "lmerModLmerTest"))) stop("the file holds no lmer or glmer fit")
  if (class(model)[1] == "lmerModLmerTest") need("lmerTest")
  frame <- model@frame
  variables <- as.list(attr(terms(frame), "variables"))[-1]
  columns <- list()
  as_columns <- function(node) {
    at <- Position(function(variable) identical(variable, node), variables)
    if (is.na(at)) return(if (is.call(node)) as.call(c(node[[1]], lapply(as.list(node)[-1], as_columns))) else node)
    value <- frame[[at]]
    names <- if (NCOL(value) > 1) paste0(names(frame)[at], seq_len(ncol(value))) else names(frame)[at]
    for (j in seq_along(names)) columns[[names[j]]] <<- plain_column(if (is.matrix(value)) value[, j] else value)
    if (length(names) > 1) return(as.call(c(as.name("cbind"), lapply(names, as.name))))
    if (is.call(node) && identical(node[[1]], as.name("offset"))) call("offset", as.name(names)) else as.name(names)
  }
  formula <- paste(deparse(as_columns(formula(model)), width.cutoff = 500), collapse = " ")
  as_matrix <- function(given, name) {
    if (is.character(given)) given <- get0(given, asNamespace("stats"), mode = "function")
    if (is.function(given)) given <- given(levels(factor(frame[[name]])))
    if (!is.null(given)) list(values = as.vector(as.matrix(given)), names = colnames(given), rows = nrow(given))
  }
  fixed <- attr(lme4::getME(model, "X"), "contrasts")
  attached <- Filter(Negate(is.null), lapply(frame, attr, "contrasts"))
  family <- family(model)
  groups <- lme4::getME(model, "flist")
  effects <- lme4::getME(model, "cnms")
  transposed <- lme4::getME(model, "Ztlist")
  response <- model.response(frame)
  list(formula = formula, data = columns, weights = frame[["(weights)"]], offset = as.vector(frame[["(offset)"]]),
       contrasts = Filter(Negate(is.null), Map(as_matrix, fixed, names(fixed))),
       attached = Filter(Negate(is.null), Map(as_matrix, attached, names(attached))),
       X = as.vector(lme4::getME(model, "X")), Z = unname(lapply(transposed, Matrix::colSums)), effects = unname(effects),
       term_groups = names(effects), groups = lapply(groups, plain_column), total_offset = lme4::getME(model, "offset"),
       response = if (is.matrix(response) && ncol(response) > 1) lapply(1:2, function(j) plain_column(response[, j])) else list(plain_column(response)),
       family = family$family, link = family$link, size = size_of(model), size_estimated = !is.null(attr(model, "nevals")),
       nagq = if (lme4::isLMM(model)) 1L else as.integer(model@devcomp$dims[["nAGQ"]]), reml = lme4::isREML(model),
       saved = describe_lme4(model))
}
