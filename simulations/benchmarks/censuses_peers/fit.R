# The peers of simulations/benchmarks/censuses.py, which runs this beside the files that it has written.
suppressPackageStartupMessages({
  library(mgcv)
  library(TMB)
})

cpu <- function() sum(proc.time()[-3], na.rm = TRUE) # with the compiler's, which is a child process

# A smooth of the observed log growth on the observed size, with the sites pooled. Its standard errors come with it.
regression <- function(number, counts, at, start) {
  earlier <- function(values, years) {
    values[match(paste(counts$site, counts$year - years), paste(counts$site, counts$year))]
  }
  logs <- log(ifelse(counts$n > 0, counts$n, 0.5))
  rows <- data.frame(growth = logs - earlier(logs, 1), size = earlier(counts$n, 1))
  form <- growth ~ s(size)
  if ("n(t - 1)" %in% names(at)) {
    rows$other <- earlier(counts$n, 2)
    form <- growth ~ s(size) + s(other)
  } else if ("winter" %in% names(at)) {
    rows$other <- earlier(counts$winter, 1)
    form <- growth ~ te(size, other)
  }
  fit <- gam(form, data = rows, method = "REML")
  list(estimate = predict(fit, data.frame(size = at[[3]], other = at[[4]])), converged = fit$converged)
}

# Maximum likelihood by Laplace's method, with the standard errors that fit_system also works out.
state_space <- function(number, counts, at, start) {
  count <- counts[[4]]
  data <- list(
    kind = number - 1L, count = count, driver = counts[[ncol(counts)]],
    age = ave(seq_along(count), counts$site, FUN = seq_along) - 1L, at_size = at[[3]], at_other = at[[4]]
  )
  first <- list(
    log_p = log(start), log_q = log(0.02), log_process_sd = log(0.1), log_error_sd = log(0.1),
    x = log(pmax(approx(seq_along(count), count, seq_along(count), rule = 2)$y, 0.5))
  )
  unused <- c(if (!"catch" %in% names(counts)) "log_q", if (kinds[number] == "allee") "log_error_sd")
  held <- sapply(unused, function(name) factor(NA), simplify = FALSE)
  model <- MakeADFun(data, first, map = held, random = "x", DLL = "state_space", silent = TRUE)
  top <- suppressWarnings(nlminb(model$par, model$fn, model$gr))
  suppressWarnings(sdreport(model))
  list(estimate = model$report(model$env$last.par.best)$estimate, converged = top$convergence == 0)
}

scored <- function(fitter, number, counts, at, start) {
  before <- cpu()
  fit <- tryCatch(fitter(number, counts, at, start), error = function(e) list(estimate = Inf, converged = FALSE))
  seconds <- cpu() - before
  error <- sqrt(mean((fit$estimate - at$true)^2) / mean(at$true^2))
  data.frame(error = if (is.finite(error)) error else Inf, seconds = seconds, converged = fit$converged)
}

kinds <- commandArgs(trailingOnly = TRUE)
before <- cpu()
stopifnot(compile("state_space.cpp", flags = "-O2") == 0)
compiling <- cpu() - before
dyn.load(dynlib("state_space"))

rows <- list()
for (number in seq_along(kinds)) {
  kind <- kinds[number]
  counts <- read.csv(paste0(kind, "-counts.csv"))
  at <- read.csv(paste0(kind, "-scored.csv"), check.names = FALSE)
  start <- scan(paste0(kind, "-start.txt"), quiet = TRUE)
  fitters <- list(mgcv = regression, TMB = state_space)[c(kind != "fishery", TRUE)]
  for (method in names(fitters)) {
    one <- function(run) scored(fitters[[method]], number, counts[counts$run == run, ], at[at$run == run, ], start)
    one(1) # so that R has loaded and compiled its own functions
    rows <- c(rows, list(cbind(kind = kind, method = method, do.call(rbind, lapply(unique(counts$run), one)))))
  }
}
write.csv(do.call(rbind, rows), "peers.csv", row.names = FALSE)
writeLines(sprintf(
  "TMB took %.0f s more to compile its model, once for all five. R %s, mgcv %s, TMB %s.",
  compiling, getRversion(), packageVersion("mgcv"), packageVersion("TMB")
), "said.txt")
