# Writes dharma.csv: some responses, each below DHARMa's p-values for its fit. Run it in this folder.
# The file was made with DHARMa 0.4.7.

library(mgcv)
set.seed(1)
n <- 300
d <- data.frame(u = round(runif(n), 3), v = round(runif(n), 3))
mu <- exp(1 + sin(5 * d$u) * cos(4 * d$v))
responses <- list(
  sound = rpois(n, mu), zeros = rpois(n, mu) * (runif(n) > 0.2),
  overdispersed = rnbinom(n, 3, mu = mu), underdispersed = rbinom(n, 9, mu / 9)
)
tests <- sapply(responses, function(y) {
  fit <- gam(y ~ s(u, v, k = 30), poisson, d, method = "REML")
  simulated <- DHARMa::createDHARMa(replicate(1000, rpois(n, fitted(fit))), y, fitted(fit), TRUE)
  checks <- list(dispersion = DHARMa::testDispersion, zeros = DHARMa::testZeroInflation)
  unlist(lapply(checks, function(test) unname(unlist(test(simulated, plot = FALSE)[c("statistic", "p.value")]))))
})
rownames(tests) <- c("dispersion", "p_dispersion", "zeros", "p_zeros")
write.csv(rbind(data.frame(u = NA, v = NA, signif(tests, 4)), cbind(d, responses)), "dharma.csv", na = "")
