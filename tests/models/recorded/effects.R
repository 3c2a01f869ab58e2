# Effects of mgcv's fits by the package marginaleffects, for test_effects.py. Writes the data too.
library(mgcv)
library(marginaleffects)
options(marginaleffects_safe = FALSE)
set.seed(1)

n <- 240
d <- data.frame(u = runif(n), v = runif(n), age = runif(n, 1, 5), w = runif(n, 0.5, 2))
d$dose <- exp(0.4 * sin(4 * d$u) + rnorm(n, 0, 0.3))
d$soil <- factor(sample(c("clay", "loam", "sand"), n, TRUE))
d$year <- sample(2007:2009, n, TRUE)
eta <- with(d, log(dose) * (0.4 + 0.4 * (soil == "sand")) + 0.5 * sin(age) + 0.6 * cos(5 * u * v))
d$gaussian <- 3 + eta + rnorm(n, 0, 0.4)
d$binomial <- rbinom(n, 1, plogis(2 * eta - 0.5))
d$poisson <- rpois(n, d$w * exp(eta + 0.5))
d$tw <- rTweedie(exp(eta), 1.4, 0.8)
write.csv(rapply(d, signif, "numeric", how = "replace", digits = 6), "effects_data.csv", row.names = FALSE)
d <- read.csv("effects_data.csv", stringsAsFactors = TRUE)

changes <- list(
  step = list(dose = 0.5), iqr = list(dose = "iqr"), pair = list(age = c(2, 4)),
  levels = list(soil = "reference"), years = list(year = c(2007, 2009))
)
scales <- c(difference = "differenceavg", ratio = "lnratioavg", link = "differenceavg")
found <- list()
for (family in c("gaussian", "binomial", "poisson", "tw")) {
  terms <- "log(dose) * soil + poly(year, 2) + s(age, k = 6) + s(u, v, k = 15)"
  if (family == "poisson") terms <- paste(terms, "+ offset(log(w))")
  m <- gam(as.formula(paste(family, "~", terms)), family, d, method = "REML")
  for (change in names(changes)) for (scale in names(scales)) for (by in c("", "year", "soil")) {
    if (by %in% c(names(changes[[change]]), if (change != "step") "soil", if (change %in% c("step", "pair")) "year")) next
    message(family, " ", change, " ", scale, " ", by)
    effects <- avg_comparisons(
      m, newdata = d, variables = changes[[change]], comparison = scales[[scale]],
      by = if (by == "") TRUE else by, wts = if (by == "soil") "w" else FALSE,
      type = if (scale == "link") "link" else "response", numderiv = list("fdcenter", eps = 1e-5)
    )
    effects <- as.data.frame(effects)
    if (by != "") effects <- effects[order(effects[[by]]), ]
    found <- c(found, list(data.frame(family, change, scale, by, effects[c("estimate", "std.error")])))
  }
}
write.csv(do.call(rbind, found), "effects.csv", row.names = FALSE)
