"""Concurvity: how much of one term of a model the other terms could stand in for."""

from typing import Literal, overload

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from spplus.diagnostics.wald import parametric_terms
from spplus.errors import InputError
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.qr import root_of
from spplus.matrices.spans import Span, shortened
from spplus.matrices.threads import one_blas_thread
from spplus.results.fit import Fit, internals
from spplus.results.robust import row_runs, tall_matrix

_MEASURES = ("worst", "observed", "estimate")
_PROBES = 64


@overload
def concurvity(fit: Fit, full: Literal[True] = True, *, by_term: bool = False) -> pd.DataFrame: ...
@overload
def concurvity(
    fit: Fit, full: Literal[False], *, by_term: bool = False
) -> dict[str, pd.DataFrame]: ...
def concurvity(
    fit: Fit, full: bool = True, *, by_term: bool = False
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """Measure how far other terms could stand in for each term, as mgcv's `concurvity` does.

    The measure is ‖g‖² / ‖f‖², from 0 to 1, where g is the part of the term f that lies in the
    span of the other terms. `worst` is its maximum over all coefficients, `observed` is its value
    at the estimated coefficients, and `estimate` is its value over the term's whole basis.

    Args:
        fit: One fitted model.
        full: True compares each term with all the others, and False compares terms in pairs.
        by_term: True shows each parametric term, centred if there is an intercept, in place of
            "para". As in mgcv, "para" is only the first parametric column, usually the intercept.

    Returns:
        With `full`, a frame with a row for each measure and a column for each term. Otherwise a
        frame for each measure, whose entries are the share of the column's term that lies in the
        span of the row's term.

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

    # Centring takes the intercept out of every column.
    is_centred = by_term and solution.names[0] == "(Intercept)"
    rows = internals(fit).request.design.predictors
    intercept = everything[: 1 if is_centred else 0]
    rest = np.delete(everything, np.concatenate([intercept, *terms.values()]))
    with one_blas_thread():
        runs, X = row_runs(solution, len(rows.offset)), tall_matrix(solution)
        if len(runs) > 1 and X is not None:
            R = shortened(X.exact_root(np.ones(len(X))))
        else:
            R = shortened(root_of(lambda run: solution.model_matrix(rows.block(run)), runs))
        if is_centred:
            unit = np.asarray(R[:, :1]) / np.linalg.norm(R[:, :1])
            R = NearlySparse(sparse.eye_array(len(R), format="csr"), -unit, unit) @ R

        def shares(term: str, others: list[IntArray]) -> FloatArray:
            term_columns, span = terms[term], Span([R[:, columns] for columns in others])
            return _shares(R[:, term_columns], solution.coefficients[term_columns], span)

        if full:
            table = {t: shares(t, [rest, *(terms[o] for o in terms if o != t)]) for t in terms}
            return pd.DataFrame(table, index=_MEASURES)
        pairs = np.array([[shares(term, [by]) for term in terms] for by in terms.values()])
    labels = list(terms)
    return {name: pd.DataFrame(pairs[:, :, i], labels, labels) for i, name in enumerate(_MEASURES)}


def _shares(X: Matrix, coefficients: FloatArray, others: Span) -> FloatArray:
    """Return the worst, observed and estimated concurvity of the term X with the span `others`."""
    term, f = Span([X]), X @ coefficients[:, np.newaxis]
    if term.is_held or others.is_held:
        narrow, other = (term, others) if term.is_held else (others, term)
        worst = linalg.svdvals(other.project(narrow.basis)).max(initial=0.0) ** 2
    else:
        worst = _largest_share(term, others, X)
    if others.is_held:
        squares = NearlySparse.of(X).column_squares(np.ones(len(X)))
        estimate = np.sum((others.basis.T @ X) ** 2) / squares.sum()
    else:  # where the columns are too many, random combinations stand in for them
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (X.shape[1], _PROBES))
        columns = np.asarray(X) if term.is_held else X @ signs
        estimate = np.sum(others.project(columns) ** 2) / np.sum(columns**2)
    with np.errstate(invalid="ignore"):  # a term that is zero has no observed share
        observed = np.sum(others.project(f) ** 2) / np.sum(f**2)
    return np.minimum([worst, observed, estimate], 1.0)


def _largest_share(term: Span, others: Span, X: Matrix) -> float:
    """Return the largest share of any vector of one span that lies in the span `others`.

    It is found by Lanczos's iteration.
    """

    def there_and_back(f: FloatArray) -> FloatArray:
        return term.project(others.project(term.project(f.reshape(-1, 1))))

    start = X @ np.random.default_rng(0).normal(size=X.shape[1:])
    both = LinearOperator((len(X), len(X)), there_and_back, dtype=float)
    return float(eigsh(both, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0])
