"""Whether an estimate has settled at the formula's k, and if not, whether it ever does.

It has not if a finer adjustment moves it, or if the covariate and the response both keep pattern
that is finer than the basis. The second matters because a confounder that works at every scale
moves nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from spplus.assessment.check import LEVEL, Check, distance_text
from spplus.assessment.scales import Scales, UnpenalisedFit
from spplus.assessment.working import WorkingModel
from spplus.errors import InputError
from spplus.errors.messages import named
from spplus.matrices.arrays import FloatArray

# Chosen on other seeds than those of the stored study.
_FINER_PATTERN_LEVEL = 0.1
_MOST_HIDDEN_BIAS = 1.35  # standard errors
_COVARIATE_REACH, _RESPONSE_REACH = 5, 20  # a spectrum is fitted from k over this

_DECAYS = np.array([1.5, 2, 2.5, 3, 4, 5])[:, np.newaxis, np.newaxis]  # 1.5 is an exponential field
_HEIGHTS = np.exp(np.linspace(-10, 6, 80))[:, np.newaxis]


def dependence_on_scale(model: WorkingModel, scales: Scales, name: str) -> Check:
    fits, term = scales.fits, named([name])
    ladder = scales.ladder
    own = next((i for i, fit in enumerate(fits[:-1]) if fit.k == ladder.own), None)
    if own is None:
        if ladder.own < scales.sites:
            raise InputError(f"These data allow no k above the {ladder.own} that is used.")
        wording = f"{ladder.spec.label} has a function for each site, so no pattern is too fine."
        return Check("scale", name, "bias", 0.0, True, wording)

    # A field that is finer than the first stage has put some of the pattern into the interval.
    own_influence = model.influence(name)
    noise_share = np.linalg.norm(own_influence) * np.sqrt(model.scale / model.model_variance(name))

    def doubts_at(i: int, influence: FloatArray) -> tuple[float, UnpenalisedFit | None]:
        hidden = float(noise_share * _hidden_bias(model, scales, i, name))
        return hidden, _moved_to(model, influence, fits[i:], name)

    hidden, moved = doubts_at(own, own_influence)
    at = _size(fits[own], scales)
    if hidden <= _MOST_HIDDEN_BIAS and moved is None:
        wording = f"The effect of {term} has settled by {at}."
        return Check("scale", name, "bias", hidden, True, wording)

    evidence = []
    if moved is not None:
        evidence.append(f"it moves to {moved.estimate[name]:.3g} at k={ladder.text(moved.k)}")
    if hidden > _MOST_HIDDEN_BIAS:
        evidence.append(
            "it and the response both keep finer pattern, enough for a bias of "
            f"{hidden:.1f} standard errors"
        )
    wording = f"The effect of {term} has not settled at {at}: {', and '.join(evidence)}. "
    for i in range(own + 1, len(fits) - 1):
        if name in fits[i].influence:
            later_hidden, later_moved = doubts_at(i, fits[i].influence[name])
            if later_hidden <= _MOST_HIDDEN_BIAS and later_moved is None:
                where = ladder.spec.label if ladder.is_spatial else "first_stage"
                step = f"Set k={ladder.text(fits[i].k)} in {where}."
                wording += f"It does at {_size(fits[i], scales)}. {step}"
                return Check("scale", name, "bias", hidden, False, wording)
    estimates = [model.estimate(name), *(r.estimate[name] for r in fits if name in r.estimate)]
    wording += (
        f"It never settles up to k={ladder.text(fits[-1].k)}, and a larger k need not be nearer "
        f"the truth. Report its range over the scales, {min(estimates):.3g} to "
        f"{max(estimates):.3g}."
    )
    return Check("scale", name, "bias", hidden, False, wording)


def _size(fit: UnpenalisedFit, scales: Scales) -> str:
    distance = distance_text(fit.distance)
    return f"k={scales.ladder.text(fit.k)}" + (distance and f" (about {distance} {scales.unit})")


def _moved_to(
    model: WorkingModel, influence: FloatArray, fits: Sequence[UnpenalisedFit], name: str
) -> UnpenalisedFit | None:
    """Of the fits after the first, that which differs most clearly from influence'z, if any."""
    p_values = {}
    for fit in (fit for fit in fits[1:] if name in fit.influence):
        change = fit.influence[name] - influence
        error = math.sqrt(model.variance(change, fits[0].errors).item())
        p_values[fit] = 2 * special.ndtr(-abs(change @ model.z) / error) if error else 1.0
    clearest = min(p_values, key=p_values.__getitem__, default=None)
    return clearest if clearest and p_values[clearest] * len(p_values) < LEVEL else None


def _hidden_bias(model: WorkingModel, scales: Scales, own: int, name: str) -> float:
    """In standard errors, if the patterns beyond a basis were perfectly correlated.

    The bias is r'f / r'r, for the covariate's residual r and the field f that the basis misses. So
    it is at most √(share of r that is pattern) × ‖f‖ / σ standard errors.
    """
    fits, W = scales.fits, model.root**2
    x_left = np.array([fit.covariate_left[name] for fit in fits])
    free = np.array([fit.free for fit in fits])
    # The covariate's own noise is even before it is weighted, so rows count by their weights.
    counts, weighted, squared = (-np.diff(free @ W**power, append=0) for power in range(3))
    x_bands = -np.diff(x_left, append=0)
    finer, rest = slice(own, -1), slice(-1, None)
    if not counts[finer].sum() >= 1 <= counts[-1]:
        return 0.0
    levels = [x_bands[part].sum() / weighted[part].sum() for part in (finer, rest)]
    dfs = [weighted[part].sum() ** 2 / squared[part].sum() for part in (finer, rest)]
    if levels[0] <= levels[1] * special.fdtri(*dfs, 1 - _FINER_PATTERN_LEVEL):
        return 0.0

    y_bands = -np.diff([fit.response_left for fit in fits], append=0)
    x_bands = np.divide(x_bands * counts, weighted, out=np.zeros_like(counts), where=counts > 0.5)
    chances, pattern = _pattern_beyond(x_bands, counts, own, _COVARIATE_REACH, scales.sites)
    root_share = np.sum(chances * np.sqrt(pattern / (pattern + counts[own:].sum())))
    chances, pattern = _pattern_beyond(y_bands, counts, own, _RESPONSE_REACH, scales.sites)
    return float(root_share * np.sum(chances * np.sqrt(pattern)))


def _pattern_beyond(
    sums: FloatArray, counts: FloatArray, own: int, reach: float, sites: int
) -> tuple[FloatArray, FloatArray]:
    """Sums of squares of the pattern beyond a basis, in units of the noise, with their chances.

    Direction j of the basis has variance σ²(1 + height × (j / k)^−decay). Little of a weak pattern
    shows beyond k, so the law is fitted to coarser bands too, by Whittle's likelihood on a grid.
    """
    edges = np.minimum(1 + np.cumsum([0, *counts]), sites)
    k = edges[own]
    tails = _HEIGHTS * k * (edges / k) ** (1 - _DECAYS) / (_DECAYS - 1)
    used = (edges[:-1] >= k / reach) & (counts > 0.5)
    variances = 1 - np.diff(tails)[..., used] / counts[used]
    noise = np.sum(sums[used] / variances, axis=-1, keepdims=True) / counts[used].sum()
    log_likelihood = -np.log(variances * noise) @ counts[used] / 2
    return special.softmax(log_likelihood), tails[..., own] - tails[..., -1]
