# The R side of r_compare. Everything from Python arrives as an argument; nothing is pasted into code.

need <- function(package) {
  if (!suppressWarnings(suppressMessages(requireNamespace(package, quietly = TRUE)))) stop("missing package: ", package)
}

quietly <- function(expression) suppressMessages(suppressWarnings(expression))

# A formula is code, so it may call only what glmmsae's own parser allows.
checked_formula <- function(text, allowed, env) {
  check <- function(node) {
    if (!is.call(node)) return(invisible())
    head <- node[[1]]
    if (is.call(head) && identical(head[[1]], as.name("::"))) head <- head[[3]]
    if (!is.name(head) || !(as.character(head) %in% allowed)) stop("a formula cannot call ", deparse(head)[1])
    for (part in as.list(node)[-1]) if (is.call(part)) check(part)
  }
  parsed <- str2lang(text)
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
    env[[paste0(".", extra)]] <- given[[extra]]
    arguments[[extra]] <- if (is.atomic(given[[extra]])) given[[extra]] else as.name(paste0(".", extra))
  }
  quietly(eval(as.call(c(name, arguments)), env))
}

family_of <- function(job, size = job$size) {
  if (job$family == "negative_binomial") return(do.call(MASS::negative.binomial, list(size, job$link)))
  do.call(switch(job$family, binomial = binomial, poisson = poisson, gamma = Gamma, gaussian = gaussian), list(job$link))
}

tight <- list(rhoend = 1e-9, maxfun = 1e4)

glmer_control <- function(...) lme4::glmerControl(tolPwrss = 1e-12, check.nobs.vs.nRE = "ignore", ...)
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
  start <- if (job$nagq == 0) list(theta = theta) else list(theta = theta, fixef = beta)
  call_with(quote(lme4::glmer), job, family = family_of(job, size), nAGQ = job$nagq, start = start, control = control)
}

# Some versions leave the saturated model's term out under quadrature. At a variance of zero both rules are exact,
# so their difference there is whatever this version leaves out.
quadrature_offset <- function(job, beta, size) {
  if (job$linear || job$nagq <= 1) return(0)
  at_zero <- function(nagq) as.numeric(logLik(model_at(modifyList(job, list(nagq = nagq)), 0, beta, size, FALSE)))
  at_zero(1) - at_zero(job$nagq)
}

loglik_at <- function(job, theta, beta, size) {
  tryCatch(as.numeric(logLik(model_at(job, theta, beta, size, FALSE))) + quadrature_offset(job, beta, size), error = function(e) NaN)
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
  list(covariances = lapply(unname(covariances), function(block) as.vector(block[, ])),
       modes = lapply(modes, function(frame) list(levels = rownames(frame), values = as.vector(as.matrix(frame)))))
}

describe_lme4 <- function(model) {
  c(list(program = paste("lme4", packageVersion("lme4")), names = as.character(names(lme4::fixef(model))),
         beta = unname(lme4::fixef(model)), se = unname(standard_errors(quietly(vcov(model)))),
         loglik = as.numeric(logLik(model)), fitted = unname(fitted(model)),
         dispersion = if (lme4::isLMM(model)) sigma(model)^2 else size_of(model)),
    random_part(lme4::VarCorr(model), lme4::ranef(model, condVar = FALSE)))
}

describe_glmmtmb <- function(job) {
  need("glmmTMB")
  control <- glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 2000, rel.tol = 1e-12))
  model <- call_with(quote(glmmTMB::glmmTMB), job, family = family_of(job), control = control)
  beta <- glmmTMB::fixef(model)$cond
  c(list(program = paste("glmmTMB", packageVersion("glmmTMB")), names = names(beta), beta = unname(beta),
         se = unname(standard_errors(vcov(model)$cond)), loglik = -model$fit$objective,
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
  found <- describe_lme4(model)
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

# A saved model holds its evaluated variables, such as log(x), and not the data. Each becomes a column of that name.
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
    if (is.character(given)) given <- getExportedValue("stats", match.arg(given, paste0("contr.", c("treatment", "sum", "helmert", "poly", "SAS"))))
    if (is.function(given)) given <- given(levels(factor(frame[[name]])))
    list(values = as.vector(given), names = colnames(given), rows = nrow(given))
  }
  fixed <- attr(lme4::getME(model, "X"), "contrasts")
  attached <- Filter(Negate(is.null), lapply(frame, attr, "contrasts"))
  family <- family(model)
  list(formula = formula, data = columns, weights = frame[["(weights)"]], offset = as.vector(frame[["(offset)"]]),
       contrasts = Map(as_matrix, fixed, names(fixed)), attached = Map(as_matrix, attached, names(attached)),
       family = family$family, link = family$link, size = size_of(model), size_estimated = !is.null(attr(model, "nevals")),
       nagq = if (lme4::isLMM(model)) 1L else as.integer(model@devcomp$dims[["nAGQ"]]), reml = lme4::isREML(model),
       saved = describe_lme4(model))
}
