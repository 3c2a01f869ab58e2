# The smoothing of a regression on survey data. A weighted likelihood claims more information than a
# survey holds, so it is divided by the design effect, which is what gam's `gamma` does.

# The design effect of the uneven weights alone. A regression on location is smoothed by this, since
# it should take out whatever location predicts in the sample, be that chance or not.
kish_effect <- function(problem) {
  w <- problem$weights
  if (is.null(problem$survey)) 1 else length(w) * sum(w^2) / sum(w)^2
}

# `fit_at` fits the regression at a given gamma. Two pilots estimate the design effect, from Kish's.
smoothed_for_design <- function(fit_at, setup, problem) {
  effect <- kish_effect(problem)
  for (pilot_number in 1:2) {
    pilot <- suppressWarnings(fit_at(problem$gamma * effect))
    effect <- max(design_effect(pilot, setup, problem$survey), 0.01)
    if (pilot$scale.estimated) {
      n_free <- pilot$nsdf + sum(vapply(pilot$smooth, function(s) s$null.space.dim, 0))
      effect <- min(effect, length(pilot$y) / (2 * max(n_free, 1) * problem$gamma))
    }
    effect <- signif(effect, 2)
  }
  fit_at(problem$gamma * effect)
}

# tr(B J) / tr(B Z'Z), over the scale. Z is the weighted model matrix, B is the part of (Z'Z + S)^-1
# that the smooths add to the parametric terms, and J is the design's covariance of the score.
design_effect <- function(fit, setup, survey) {
  X <- if (is.null(setup$P)) setup$X else setup$X %*% solve(setup$P)
  Z <- X * sqrt(fit$weights)
  A <- B <- fit$Vp / fit$sig2
  first <- seq_len(fit$nsdf)
  if (fit$nsdf > 0) B[first, first] <- B[first, first] - generalised_inverse(crossprod(Z[, first, drop = FALSE]))
  e <- ifelse(fit$weights > 0, pull_on_link(fit) / sqrt(fit$weights), 0)
  by_cluster <- lapply(split(seq_along(e), survey$cluster), function(rows) {
    left_out_scores(Z[rows, , drop = FALSE], e[rows], A, fit$sig2)
  })
  totals <- do.call(rbind, lapply(by_cluster, `[[`, "total"))
  stratum <- tapply(survey$stratum, survey$cluster, `[`, 1)
  J <- crossprod(do.call(rbind, lapply(by_cluster, `[[`, "unseen")))
  for (h in unique(stratum)) {
    n <- survey$sampled[h]
    inside <- totals[stratum == h, , drop = FALSE]
    J <- J + n / (n - 1) * (crossprod(inside) - tcrossprod(colSums(inside)) / n)
  }
  if (sum(B * crossprod(Z)) <= 1e-6) B <- A
  sum(B * J) / sum(B * crossprod(Z)) / fit$sig2
}

# The slope of each row's log-likelihood in its linear predictor, times the scale.
pull_on_link <- function(fit) {
  family <- fit$family
  mu <- fit$fitted.values
  in_mu <- if (inherits(family, "extended.family")) {
    -family$Dd(fit$y, mu, family$getTheta(), fit$prior.weights, level = 0)$Dmu / 2
  } else {
    fit$prior.weights * (fit$y - mu) / family$variance(mu)
  }
  in_mu * family$mu.eta(fit$linear.predictors)
}

# A cluster's score with its residuals restored by (I - Z A Z')^-1. In a direction that is fitted
# exactly there is no residual, so the model's own variance stands in.
left_out_scores <- function(Z, e, A, scale) {
  if (nrow(Z) > ncol(Z)) {
    Q <- svd(Z, nv = 0)$u
    return(left_out_scores(crossprod(Q, Z), crossprod(Q, e), A, scale))
  }
  hat <- eigen(Z %*% A %*% t(Z), symmetric = TRUE)
  seen <- 1 - hat$values > 1e-7
  along <- crossprod(hat$vectors, Z)
  restored <- ifelse(seen, crossprod(hat$vectors, e) / (1 - hat$values), 0)
  list(total = drop(restored %*% along), unseen = sqrt(scale) * along[!seen, , drop = FALSE])
}

generalised_inverse <- function(gram) {
  units <- tcrossprod(sqrt(pmax(diag(gram), .Machine$double.xmin)))
  parts <- eigen(gram / units, symmetric = TRUE)
  kept <- parts$vectors[, parts$values > 1e-12 * parts$values[1], drop = FALSE]
  kept %*% (t(kept) / parts$values[seq_len(ncol(kept))]) / units
}
