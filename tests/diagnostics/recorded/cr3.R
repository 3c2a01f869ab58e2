# Writes cr3.csv: clubSandwich's CR3 covariances of some GLMs. Run it in this folder.
# The file was made with clubSandwich 0.5.8.

d <- read.csv("../../../spplus/datasets/nc_sids.csv")
d$share <- d$NWBIR74 / d$BIR74
district <- (seq_len(nrow(d)) - 1)^2 %% 23 # 12 of them, whose rows are scattered

models <- list(
  c("SID74 ~ share + lat + offset(log(BIR74))", "poisson"),
  c("SID74 ~ share + lat + offset(log(BIR74))", "quasipoisson"),
  c("cbind(NWBIR74, BIR74 - NWBIR74) ~ lon + lat", "quasibinomial"),
  c("I(SID74 > 4) ~ share + lat", "binomial(link=probit)"),
  c("BIR74 ~ share + lat", "Gamma(link=log)"),
  c("BIR74 ~ share + lat", "Gamma")
)

rows <- lapply(models, function(model) {
  family <- eval(str2lang(model[2]))
  fit <- glm(as.formula(model[1]), family, d, control = list(epsilon = 1e-15, maxit = 200))
  V <- as.matrix(clubSandwich::vcovCR(fit, district, type = "CR3"))
  data.frame(formula = model[1], family = model[2], V = t(signif(c(V), 12)))
})
write.csv(do.call(rbind, rows), "cr3.csv", row.names = FALSE)
