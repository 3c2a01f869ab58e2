# Records what R's survey and mice packages give for the tables of sample_data.py:
#   python -c "import sample_data; sample_data.write('recorded')" && cd recorded && Rscript survey.R
suppressMessages({
  library(survey)
  library(mice)
})
d <- read.csv("households.csv")
whole <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
rows <- list()
record <- function(case, estimates, errors, df) {
  rows[[case]] <<- data.frame(case, term = names(estimates), estimate = c(estimates), std_error = as.numeric(errors), df)
}
model <- function(case, formula, design, family = gaussian()) {
  fit <- svyglm(formula, design, family = family, control = list(epsilon = 1e-14, maxit = 100))
  record(case, coef(fit), SE(fit), degf(fit$survey.design))
}
model("gaussian", income ~ age + town, whole)
model("logit", ill ~ age + town, whole, quasibinomial())
model("probit", ill ~ age, whole, quasibinomial("probit"))
model("poisson", visits ~ age + offset(log(years)), whole, quasipoisson())
model("gamma", income ~ age, whole, Gamma())
model("gaps", income ~ gappy, whole)
model("subset", income ~ age, subset(whole, psu <= 1 & age > 0))
model("rows", income ~ age, svydesign(~1, strata = ~stratum, weights = ~w, data = d))
model("no strata", income ~ age, svydesign(~district, weights = ~w, data = d))
ordered <- svyolr(factor(grade) ~ age, whole, control = list(reltol = 1e-14))
record("ordered", coef(ordered)[1], SE(ordered)[1], degf(whole))
total <- svytotal(~ill, whole)
record("total", coef(total), SE(total), degf(whole))
by_town <- svyby(~ill, ~town, whole, svytotal)
record("total by", coef(by_town), SE(by_town), degf(whole))
mean <- svymean(~income, whole)
record("mean", coef(mean), SE(mean), degf(whole))
by_town <- svyby(~ill, ~town, whole, svymean)
record("mean by", coef(by_town), SE(by_town), degf(whole))
# With a saturated model, these are the standardised difference and the attributable fraction.
cells <- svytotal(~ interaction(smokes, town) + I(ill * (!smokes) * (town == "a")) + I(ill * smokes * (town == "a")) +
  I(ill * (!smokes) * (town == "b")) + I(ill * smokes * (town == "b")), whole)
names(cells) <- c("na", "sa", "nb", "sb", "ina", "isa", "inb", "isb")
dimnames(attr(cells, "var")) <- list(names(cells), names(cells))
effects <- svycontrast(cells, list(
  difference = quote(((na + sa) * (isa / sa - ina / na) + (nb + sb) * (isb / sb - inb / nb)) / (na + sa + nb + sb)),
  fraction = quote(1 - ((na + sa) * ina / na + (nb + sb) * inb / nb) / (ina + isa + inb + isb))
))
record("effects", coef(effects), SE(effects), degf(whole))
write.csv(do.call(rbind, rows), "survey.csv", row.names = FALSE)

tables <- split(read.csv("imputed.csv"), ~imputation)
pooled <- function(case, fit) {
  joined <- pool(lapply(tables, fit))
  table <- summary(joined, conf.int = TRUE)
  data.frame(
    case, term = table$term, estimate = table$estimate, std_error = table$std.error,
    p_value = table$p.value, conf_low = table[["2.5 %"]], conf_high = table[["97.5 %"]],
    df = table$df, missing_information = joined$pooled$fmi
  )
}
write.csv(rbind(
  pooled("gaussian", function(table) lm(income ~ gappy + town, table)),
  pooled("binomial", function(table) glm(ill ~ gappy, binomial, table, control = list(epsilon = 1e-14)))
), "mice.csv", row.names = FALSE)
unlink(c("households.csv", "imputed.csv"))
