"""Concurvity: how much of one term of a model the other terms could stand in for."""

from typing import Literal, overload

import numpy as np
import pandas as pd
from scipy import linalg

from spplus.diagnostics.wald import parametric_terms
from spplus.errors import InputError
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import triangle_of
from spplus.matrices.threads import one_blas_thread
from spplus.results.fit import Fit, internals

_MEASURES = ("worst", "observed", "estimate")


@overload
def concurvity(fit: Fit, full: Literal[True] = True, *, by_term: bool = False) -> pd.DataFrame: ...
@overload
def concurvity(
    fit: Fit, full: Literal[False], *, by_term: bool = False
) -> dict[str, pd.DataFrame]: ...
def concurvity(
    fit: Fit, full: bool = True, *, by_term: bool = False
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """mgcv's `concurvity`: the share ‖g‖² / ‖f‖² of a term f that lies in the others' span.

    It runs from 0 to 1: `worst` over all coefficients, `observed` at the estimated ones, and
    `estimate` over the term's basis.

    Args:
        fit: One fitted model.
        full: Each term against all the others, and not in pairs.
        by_term: Each parametric term, centred if there is an intercept, in place of "para". As in
            mgcv, that is only the first parametric column, usually the intercept.

    Returns:
        With `full`, a frame with a row for each measure and a column for each term. Otherwise a
        frame for each measure, of the share of the column's term that the row's spans.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gam("log(CMEDV) ~ NOX + s(x, y, k=20)", boston)
        >>> print(spplus.concurvity(fit, by_term=True).loc["worst"].round(2).to_dict())
        {'NOX': 0.8, 's(x,y)': 0.8}
    """
    solution = internals(fit).solution
    if not solution.smooths:
        raise InputError("concurvity() needs a model with a smooth, and this one has none.")
    everything = np.arange(len(solution.names))
    terms: dict[str, IntArray] = {}
    if by_term:
        terms |= {term: np.array(columns) for term, columns in parametric_terms(fit).items()}
    elif solution.smooths[0].columns.start > 0:
        terms["para"] = everything[:1]
    terms |= {block.label: everything[block.columns] for block in solution.smooths}

    with one_blas_thread():
        rows = internals(fit).request.design.predictors
        R = triangle_of(
            lambda run: np.asarray(solution.model_matrix(rows.block(run))), len(rows.offset)
        )
        if by_term and solution.names[0] == "(Intercept)":
            R = R[1:]  # the first row is each column's part along the intercept

        def shares(own: IntArray, others: IntArray) -> FloatArray:
            return _shares(R[:, own], solution.coefficients[own], R[:, others])

        if full:
            table = {term: shares(own, np.delete(everything, own)) for term, own in terms.items()}
            return pd.DataFrame(table, index=_MEASURES)
        pairs = np.array([[shares(own, by) for own in terms.values()] for by in terms.values()])
    labels = list(terms)
    return {name: pd.DataFrame(pairs[:, :, i], labels, labels) for i, name in enumerate(_MEASURES)}


def _shares(own: FloatArray, coefficients: FloatArray, others: FloatArray) -> FloatArray:
    span = _orthonormal(others)
    spanned = span.T @ own
    worst = linalg.svdvals(span.T @ _orthonormal(own)).max(initial=0.0) ** 2
    with np.errstate(invalid="ignore"):  # a term that is zero has no observed share
        observed = np.sum((spanned @ coefficients) ** 2) / np.sum((own @ coefficients) ** 2)
    return np.minimum([worst, observed, np.sum(spanned**2) / np.sum(own**2)], 1.0)


def _orthonormal(columns: FloatArray) -> FloatArray:
    """A basis of the columns' span, which is smaller than their number if some are dependent."""
    lengths = np.linalg.norm(columns, axis=0)
    unit = columns[:, lengths > 0] / lengths[lengths > 0]
    return linalg.orth(unit, rcond=1e-10) if unit.size else unit
