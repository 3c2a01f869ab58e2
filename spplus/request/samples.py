"""How the rows were drawn from their population: by a survey, or as cases and controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from spplus.errors import InputError, checks
from spplus.errors.messages import in_command, listing, option
from spplus.formula.arguments import gather_argument
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.tables.frames import Frame


@dataclass(frozen=True)
class Survey:
    """The design of a sample survey, for the argument `sample`.

    The fit is then of the population, and its errors and tests are the design's. Clusters are taken
    as drawn with replacement, as in R's `svydesign` with no `fpc`.

    Args:
        weights: The column of sampling weights, or an expression such as "1 / chance". Their scale
            changes nothing but totals. Give "1" if they are all the same.
        strata: The column of strata, if there are any.
        clusters: The column of primary sampling units, which are nested in the strata. By default
            each row is one.
        subset: A column or an expression that is true in the rows to fit, as in "age >= 18". Use it
            in place of dropping rows, so that the errors count every cluster that was sampled.
    """

    weights: str
    strata: str | None = None
    clusters: str | None = None
    subset: str | None = None

    def __post_init__(self) -> None:
        for name, column in vars(self).items():
            if not isinstance(column, str) and (column is not None or name == "weights"):
                raise InputError(
                    f"`{name}` in Survey() must name a column of the data, and is "
                    f"{type(column).__name__}. Put the values in a column, and give its name."
                )


@dataclass(frozen=True)
class CaseControl:
    """A sample in which cases and controls were drawn apart, for the argument `sample`.

    Args:
        prevalence: The share of the population that are cases, which is taken as known. With it,
            predictions and effects are the population's. Without it, only odds ratios are given.
    """

    prevalence: float | None = None

    def __post_init__(self) -> None:
        if self.prevalence is not None:
            checks.probability(self.prevalence, "prevalence")


@dataclass(frozen=True, eq=False)
class Sample:
    """A design, with the cluster and the stratum of each fitted row.

    In a case-control sample each row is a cluster, and the controls and the cases are two strata.
    """

    design: Survey | CaseControl
    cluster: IntArray  # of each row, numbered from 0
    stratum: IntArray  # of each of those clusters, numbered from 0
    sampled: IntArray  # for each stratum its number of clusters, with those that have no fitted row

    @property
    def is_survey(self) -> bool:
        return isinstance(self.design, Survey)

    @property
    def gives_risks(self) -> bool:
        """False for cases and controls with no prevalence, which give only odds ratios."""
        return isinstance(self.design, Survey) or self.design.prevalence is not None

    @property
    def has_clusters(self) -> bool:
        """True if some rows share a cluster."""
        return len(self.stratum) < len(self.cluster)

    @property
    def df(self) -> int:
        """The design's degrees of freedom: the clusters less the strata, as R's `degf`."""
        return len(self.stratum) - len(self.sampled)

    @property
    def shift(self) -> float:
        """What the drawing of cases and controls adds to every row's log odds."""
        if isinstance(self.design, Survey) or self.design.prevalence is None:
            return 0.0
        controls, cases = self.sampled
        return float(np.log(cases / controls) - special.logit(self.design.prevalence))

    def stratum_means(self, totals: FloatArray) -> FloatArray:
        """Return the mean of each stratum's clusters, from an array with a row for each cluster."""
        return summed(totals, self.stratum) / self.sampled[:, np.newaxis]

    def deviations(self, totals: FloatArray) -> FloatArray:
        """Return a matrix D for which D'D is the design's covariance of the sums of these totals.

        Each cluster's row is its distance from its stratum's mean. One more row for each stratum
        stands for its clusters that have no fitted row, whose totals are 0.
        """
        means, size = self.stratum_means(totals), self.sampled[:, np.newaxis]
        factor = np.sqrt(size / (size - 1))
        absent = np.sqrt(size - np.bincount(self.stratum)[:, np.newaxis])
        return np.vstack(
            [(totals - means[self.stratum]) * factor[self.stratum], -means * factor * absent]
        )


def summed(values: FloatArray, codes: IntArray) -> FloatArray:
    """Return the sum of the rows of `values` for each code, where codes are numbered from 0."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def checked_sample(value: Any, name: str) -> Survey | CaseControl | None:
    if value is None or isinstance(value, Survey | CaseControl):
        return value
    raise InputError(
        f'`{name}` must be spplus.Survey("weights", strata, clusters) or '
        f"spplus.CaseControl(prevalence), not {value!r:.40}."
    )


def survey_advice(weights: str | None) -> str:
    """Return the argument that declares these weights to be a survey's, as the user types it."""
    if in_command.get():
        return f"--survey-weights {weights or 'COLUMN'}"
    return f'sample=spplus.Survey("{weights or "COLUMN"}")'


def case_control_advice() -> str:
    """Return the argument that declares a case-control sample, as the user types it."""
    return "--prevalence SHARE" if in_command.get() else "sample=spplus.CaseControl(prevalence)"


def weights_argument(survey: Survey, frame: Frame) -> str | FloatArray:
    """Return the survey's weights as a model's `weights`, which takes no single number."""
    return np.ones(len(frame.index)) if survey.weights == "1" else survey.weights


def rows_left_out(survey: Survey, frame: Frame, env: Mapping[str, Any]) -> BoolArray:
    """Return the rows that are outside the subset or have no weight, which are not fitted."""
    weights = gather_argument("weights", weights_argument(survey, frame), frame, env).values
    _require_complete(np.isnan(weights), survey.weights, frame)
    is_left_out = weights == 0
    if survey.subset is not None:
        # As in R's subset(), a row whose condition is missing is left out.
        chosen = gather_argument("subset", survey.subset, frame, env).values
        if not np.isin(chosen[~np.isnan(chosen)], (0, 1)).all():
            raise InputError(f"The subset `{survey.subset}` must be true or false in each row.")
        is_left_out |= chosen != 1
    if is_left_out.all():
        raise InputError("No row of the survey is in its subset and has a weight above 0.")
    return is_left_out


def settle_survey(survey: Survey, frame: Frame, kept: BoolArray) -> Sample:
    """Number the clusters and strata of the `kept` rows, and count those of the whole table."""
    stratum, labels = _codes(survey.strata, frame, np.zeros(len(kept), dtype=int))
    within = _codes(survey.clusters, frame, np.arange(len(kept)))[0]
    cluster = pd.factorize(stratum * (within.max() + 1) + within)[0]
    sampled = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])
    used, stratum = np.unique(stratum[kept], return_inverse=True)
    if (is_lonely := sampled[used] == 1).any():
        if survey.strata is None:
            raise InputError("The survey has one cluster, so it gives no estimate of its errors.")
        raise InputError(
            f"These strata of `{survey.strata}` have only one cluster, so their variance cannot be "
            f"estimated: {listing(np.asarray(labels)[used[is_lonely]].tolist())}. Merge each with "
            "a similar stratum. If you have dropped rows, give the whole table and a `subset`."
        )
    _, first, cluster = np.unique(cluster[kept], return_index=True, return_inverse=True)
    sample = Sample(survey, cluster, stratum[first], sampled[used])
    if sample.df < 1:
        raise InputError(
            "The fitted rows lie in one cluster of each stratum, which leaves the design no "
            "degrees of freedom. Fit a wider subset, or merge some strata."
        )
    return sample


def settle_case_control(design: CaseControl, is_case: BoolArray) -> tuple[Sample, FloatArray]:
    """Return the sample, and how many of the population each row stands for.

    A case stands for itself, so the population is the one in which the sampled cases arose.
    """
    stratum = is_case.astype(int)
    controls, cases = sampled = np.bincount(stratum, minlength=2)
    if sampled.min() < 2:
        raise InputError(
            f"There are {cases} cases and {controls} controls. Each needs two or more."
        )
    share = design.prevalence
    per_control = 1.0 if share is None else cases * (1 - share) / share / controls
    sample = Sample(design, np.arange(len(stratum)), stratum, sampled)
    return sample, np.where(is_case, 1.0, per_control)


def _codes(column: str | None, frame: Frame, default: IntArray) -> tuple[IntArray, Any]:
    """Return each row's number in a column of labels, and the labels."""
    if column is None:
        return default, None
    labelled = frame.column(column).as_labels(column)
    if labelled.gaps is not None:
        _require_complete(labelled.gaps, column, frame)
    codes, labels = pd.factorize(labelled.values)
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise InputError(
            f"The survey's `{column}` has been read as decimal numbers, so labels such as 1.2 and "
            f"1.20 would be one. Read it as text, with {option('text', column)}."
        )
    return codes, labels


def _require_complete(is_gap: BoolArray, column: str, frame: Frame) -> None:
    if is_gap.any():
        raise InputError(
            f"The survey's `{column}` is missing in {frame.name_row(int(is_gap.argmax()))}. The "
            "design needs every row's. Drop the rows that were not in the sample."
        )
