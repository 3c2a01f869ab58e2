# Writes variograms.csv: gstat's variograms of mgcv's Pearson residuals. Run it in this folder.
# The file was made with gstat 2.1-0.

library(mgcv)
boston <- read.csv("../../../spplus/datasets/boston.csv")
sids <- read.csv("../../../spplus/datasets/nc_sids.csv")
# Repeated sites, and distances that fall on the edges of the bins.
coarse <- transform(boston, x = round(x), y = round(y))

sampled <- function(case, fit, d, ...) {
  d$e <- residuals(fit, "pearson")
  v <- gstat::variogram(e ~ 1, ~ x + y, d, ...)
  data.frame(case, distance = signif(v$dist, 10), pairs = v$np, semivariance = signif(v$gamma, 10))
}
price <- log(CMEDV) ~ NOX + s(x, y, k = 20, fx = TRUE)
deaths <- SID74 ~ offset(log(BIR74)) + s(x, y, k = 10, fx = TRUE)
rows <- rbind(
  sampled("boston", gam(price, data = boston, weights = RM), boston),
  sampled("sids", gam(deaths, poisson, sids), sids, cutoff = 200, width = 5),
  sampled("coarse", gam(price, data = coarse), coarse, cutoff = 10, width = 1)
)
write.csv(rows, "variograms.csv", row.names = FALSE)
