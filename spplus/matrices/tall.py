"""A matrix with one row for each observation, never copied whole."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from spplus.matrices import crossings
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.matrices.by_site import BySite
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.qr import qr_triangle, root_of, runs_of, triangle_of
from spplus.matrices.structure import Share, Structure
from spplus.matrices.threads import map_blocks, reduce_blocks
from spplus.matrices.tiled import BasisMatrix, TiledMatrix

_BLOCK_ROWS, _BLOCK_ENTRIES = 2048, 2**16  # a block has at least this many rows and entries
_WORTH_THREADS = 2**22  # entries
_WORTH_REFINING = 2**19  # entries, from which a cross product with its repair beats a QR
_THIN = 24  # up to this many columns, a pass over the data costs more than the products
_LARGEST_COPY, _LARGEST_SINGLE = 20_000_000, 60_000_000  # entries
# A cross product squares the condition number. Up to this condition, eight digits are left.
_WORST_CONDITION = 1e4
# A direction is weak if its eigenvalue in a cross product of unit columns is below this, where
# ten digits are left.
_WEAK = 1e-6
_MOST_WEAK = 0.25  # if a larger share of the directions is weak, a full QR is used


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of a `TallMatrix`'s stored columns: `scores @ loadings`, or else just `scores`."""

    rows: slice | IntArray
    scores: FloatArray
    loadings: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class TallMatrix:
    """A tall matrix X = PM, held as P and M so that the product need not be formed.

    P holds the stored columns. It is the matrices in `parts`, such as the bases of a model's terms,
    side by side. M is the small matrix `mixing`, which combines those columns into the columns of
    X. If `mixing` is None, X is P.
    """

    parts: tuple[BasisMatrix, ...]
    mixing: FloatArray | None = None
    # Pairs of weights and the parts' root for those weights. Matrices that are mixed from the same
    # parts share this list, and so share one pass over the data.
    _roots: list[tuple[FloatArray, FloatArray]] = field(default_factory=list, repr=False)

    @property
    def n_rows(self) -> int:
        return self.parts[0].shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        width = sum(part.shape[1] for part in self.parts)
        return self.n_rows, width if self.mixing is None else self.mixing.shape[1]

    def __len__(self) -> int:
        return self.n_rows

    @property
    def is_indexed(self) -> bool:
        """True if products use columns stored as distinct rows and an index, which saves time."""
        return self._structure is not None

    def mixed(self, mixing: FloatArray) -> "TallMatrix":
        """Return X @ mixing as a `TallMatrix` that shares X's stored columns, and copies none."""
        return self._of_same_parts(mixing if self.mixing is None else self.mixing @ mixing)

    def _of_same_parts(self, mixing: FloatArray | None) -> "TallMatrix":
        other = TallMatrix(self.parts, mixing, self._roots)
        vars(other)["_structure"] = self._structure
        return other

    def multiplied_out(self) -> "TallMatrix":
        """Return X stored as one plain array, or unchanged if it is large or uses an index."""
        if self.is_indexed or len(self) * sum(part.shape[1] for part in self.parts) > _LARGEST_COPY:
            return self
        return TallMatrix((self._filled(np.empty(self.shape)),))

    def _filled(self, array: FloatArray) -> FloatArray:
        """Write X into an array of its shape, a block of rows at a time, and return the array."""
        map_blocks(lambda run: np.copyto(array[run], self.rows(run)), len(self), self._block_rows)
        return array

    def rows(self, rows: slice | IntArray) -> FloatArray:
        """Return the chosen rows of X as an array."""
        return self._mix(self._unmixed(rows))

    def times(self, coefficients: FloatArray) -> FloatArray:
        """Return X b, where b is a vector or a few columns of coefficients."""
        rest = coefficients if self.mixing is None else self.mixing @ coefficients
        total = None
        for part in self.parts:
            on_part, rest = rest[: part.shape[1]], rest[part.shape[1] :]
            if total is not None and isinstance(part, IndexedMatrix) and on_part.any():
                part.add_product(on_part, total)
            elif on_part.any():
                product = _times(part, on_part)
                total = product if total is None else np.add(total, product, out=total)
        return np.zeros((self.n_rows, *coefficients.shape[1:])) if total is None else total

    def transposed_times(self, values: FloatArray) -> FloatArray:
        """Return v'X, where v' is a vector or a few rows of values."""
        return self._mix(np.concatenate([_before(values, part) for part in self.parts], axis=-1))

    # The operators work as they do for the other matrices that are never held whole.
    __matmul__, __rmatmul__, __getitem__ = times, transposed_times, rows
    __array_ufunc__ = None

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return X' diag(w) X, for weights w of either sign."""
        return self.grams([weights])[0]

    def grams(self, weights: Sequence[FloatArray]) -> list[FloatArray]:
        """Return X' diag(w) X for each of several vectors of weights, in one pass over the data."""
        if self._structure:
            return self._structure.grams(weights, self._shares, self.shape[1])
        M = self.mixing
        return [gram if M is None else M.T @ gram @ M for gram in self._unmixed_grams(weights)]

    def to_seven_digits(self, gram: FloatArray) -> "TallMatrix":
        """Return X in single precision if that halves the cost of cross products, or else X itself.

        The columns are first made orthonormal with respect to the cross product `gram`, so that no
        direction loses more digits than the others.
        """
        n, p = self.shape
        is_plain = not self._structure and not self._tiled
        if not (is_plain and p > _THIN and _WORTH_THREADS <= n * p <= _LARGEST_SINGLE):
            return self
        norms, values, axes = _spectrum(gram)
        sizes = np.sqrt(np.maximum(values, _WEAK**2))
        whitened = self.mixed(axes / sizes / norms[:, None])
        if not 1e-9 < abs(whitened.rows(slice(_BLOCK_ROWS))).max() < 1e9:  # extreme weights
            return self
        single = whitened._filled(np.empty((n, p), np.float32))
        return TallMatrix((single,), (axes * sizes).T * norms)

    def quadratic_forms(self, middle: FloatArray) -> FloatArray:
        """Return diag(X A X'), where A is `middle`."""
        if self._structure:
            return self._structure.quadratic_forms(middle, self._shares)
        if self.mixing is not None:
            middle = self.mixing @ middle @ self.mixing.T

        def forms(block: _Block) -> FloatArray:
            L = block.loadings
            inner = middle.astype(block.scores.dtype, copy=False) if L is None else L @ middle @ L.T
            return np.einsum("ij,ij->i", block.scores @ inner, block.scores)

        return self._by_row(forms)

    def squared_lengths(self) -> FloatArray:
        """Return the squared length of each row of X, with digits that a quadratic form loses."""
        if self._by_site:
            return self._by_site.squared_lengths()

        def lengths(block: _Block) -> FloatArray:
            L = block.loadings
            rows = self._mix(block.scores) if L is None else block.scores @ self._mix(L)
            return np.einsum("ij,ij->i", rows, rows)

        return self._by_row(lengths)

    def _by_row(self, function: Callable[[_Block], FloatArray]) -> FloatArray:
        """Return a value for each row of X, by applying the function to each block of rows."""
        values = np.empty(self.n_rows)

        def fill(position: slice) -> None:
            block = self._block(position.start)
            values[block.rows] = function(block)

        map_blocks(fill, self._n_blocks, 1)
        return values

    def root(self, weights: FloatArray) -> FloatArray:
        """Return a short matrix R for which R'R = X' diag(w) X. It is cached for these weights.

        Least squares on the rows of R gives the same coefficients and residual sum of squares as
        weighted least squares on the data.
        """
        for known_weights, root in self._roots:
            if known_weights is weights or np.array_equal(known_weights, weights):
                return self._mix(root)
        self._roots.append((weights, root := self._unmixed_root(weights)))
        return self._mix(root)

    def exact_root(self, weights: FloatArray) -> FloatArray:
        """Return a short matrix R with R'R = X' diag(w) X, to full precision.

        This may cost a few times as much as `root`, which may lose some digits.
        """
        stored = self._of_same_parts(None)
        is_large = self._structure or math.prod(stored.shape) > _WORTH_REFINING
        return self._mix((stored._refined_root if is_large else stored._householder_root)(weights))

    def condensed(self, rows: IntArray, weights: FloatArray, beside: FloatArray) -> FloatArray:
        """Return a short matrix with the same cross product as the chosen rows of [W^½ X, beside].

        `beside` must be zero in each row whose weight is zero.
        """
        if len(rows) <= _BLOCK_ROWS and not self._by_site:
            return np.hstack([np.sqrt(weights[rows, None]) * self.rows(rows), beside[rows]])

        def of_run(run: slice) -> FloatArray:
            chosen = rows[run]
            W = weights[chosen]
            raw = beside[chosen] / np.sqrt(np.where(W > 0, W, 1))[:, None]
            if self._by_site:
                return self._by_site.condensed(chosen, W, raw)
            parts = [
                p.with_rows(chosen) if isinstance(p, TiledMatrix) else p[chosen] for p in self.parts
            ]
            stored, rest = np.hsplit(
                TallMatrix((*parts, raw))._householder_root(W), [-raw.shape[1]]
            )
            return np.hstack([self._mix(stored), rest])

        return root_of(of_run, runs_of(len(rows), 16 * _BLOCK_ROWS))

    @cached_property
    def _by_site(self) -> BySite | None:
        return BySite.of(self.parts, self.mixing)

    def _unmixed_root(self, weights: FloatArray) -> FloatArray:
        """Return R with R'R = P'WP, by Cholesky's method where that is accurate, or else by QR.

        P is the stored columns, before `mixing` combines them into X, and W is diag(weights).
        """
        if self._structure:
            return self._of_same_parts(None)._refined_root(weights)
        root = _cholesky_root(self._unmixed_grams([weights])[0], _WORST_CONDITION)
        return self._householder_root(weights) if root is None else root

    def _refined_root(self, weights: FloatArray) -> FloatArray:
        """Return R with R'R = X'WX, computed from X'WX except where that has lost its digits.

        Those few weak directions are computed from the rows, as a QR would compute them, so that
        collinear terms show as collinear.
        """
        if (root := _cholesky_root(gram := self.gram(weights), _WEAK**-0.5)) is not None:
            return root
        norms, values, axes = _spectrum(gram)
        n_weak = int(np.sum(values < _WEAK))
        if n_weak > _MOST_WEAK * len(values) or n_weak * len(self) > _LARGEST_SINGLE:
            return self._householder_root(weights)
        root = np.diag(np.sqrt(np.maximum(values, 0)))
        if n_weak:
            weak, strong = np.split(axes / norms[:, None], [n_weak], axis=1)
            strong = strong / np.sqrt(values[n_weak:])  # so that X times it is orthonormal
            root[n_weak:, :n_weak] = along = (self.times(weak).T * weights @ self @ strong).T
            left = self.times(weak - strong @ along)
            root[:n_weak, :n_weak] = 0
            triangle = triangle_of(lambda run: left[run] * np.sqrt(weights[run, None]), len(self))
            root[: len(triangle), :n_weak] = triangle
        return root @ axes.T * norms

    @cached_property
    def _structure(self) -> Structure | None:
        """The plan for products that use the stored columns' indices, or None if it saves little.

        It is None too if any of `parts` is a `TiledMatrix`, since all are then taken by blocks of
        rows.
        """
        indexed = _worth_an_index(self.parts)
        if self._tiled or not indexed:
            return None
        owners = np.repeat(range(len(self.parts)), [part.shape[1] for part in self.parts])
        spans: list[IntArray] = [np.flatnonzero(owners == j) for j in indexed]
        others = tuple(part for j, part in enumerate(self.parts) if j not in indexed)
        spans += [np.flatnonzero(~np.isin(owners, [*indexed]))] if others else []
        plain = TallMatrix(others).multiplied_out() if others else None
        structure = Structure([*indexed.values()], plain, spans)
        as_array = crossings.cost_of_array(len(self), len(owners))
        return structure if crossings.LEAST_GAIN * structure.cost < as_array else None

    @cached_property
    def _shares(self) -> list[Share]:
        assert self._structure
        return self._structure.shares(np.eye(self.shape[1]) if self.mixing is None else self.mixing)

    def _mix(self, unmixed: FloatArray) -> FloatArray:
        """Turn values for the stored columns into values for X's columns: `unmixed @ mixing`.

        A column that `mixing` only picks is copied, with no multiplication.
        """
        if self.mixing is None:
            return unmixed
        sources, is_blend = self._picks
        if 2 * is_blend.sum() > len(is_blend):
            return unmixed @ self.mixing
        mixed = np.take(unmixed, sources, axis=-1)
        mixed[..., is_blend] = unmixed @ self.mixing[:, is_blend]
        return mixed

    @cached_property
    def _picks(self) -> tuple[IntArray, BoolArray]:
        """The stored column that each column of X copies, and a mask of those that copy none.

        Most columns of X are plain copies. The masked columns blend or scale the stored columns.
        """
        assert self.mixing is not None
        sources = np.argmax(self.mixing == 1, axis=0)
        is_one = self.mixing[sources, np.arange(sources.size)] == 1
        return sources, ~is_one | (np.count_nonzero(self.mixing, axis=0) != 1)

    def _unmixed(self, rows: slice | IntArray) -> FloatArray:
        """Return the chosen rows of the stored columns, before `mixing` combines them into X."""
        if len(self.parts) == 1:
            return self.parts[0][rows]
        return np.hstack([part[rows] for part in self.parts])

    @cached_property
    def _tiled(self) -> TiledMatrix | None:
        """The first `TiledMatrix` in `parts`, whose tiles serve as blocks of rows, or None."""
        return next((part for part in self.parts if isinstance(part, TiledMatrix)), None)

    @cached_property
    def _block_rows(self) -> int:
        return max(_BLOCK_ROWS, _BLOCK_ENTRIES // max(sum(part.shape[1] for part in self.parts), 1))

    @property
    def _n_blocks(self) -> int:
        return len(self._tiled.tiles) if self._tiled else -(-len(self) // self._block_rows)

    def _block(self, number: int) -> _Block:
        if self._tiled is None:
            rows = slice(number * self._block_rows, (number + 1) * self._block_rows)
            return _Block(rows, self._unmixed(rows))
        tile = self._tiled.tiles[number]
        scores = [tile.scores if part is self._tiled else part[tile.rows] for part in self.parts]
        loadings = [tile.loadings if p is self._tiled else np.eye(p.shape[1]) for p in self.parts]
        return _Block(tile.rows, np.hstack(scores), block_diag(*loadings))

    def _unmixed_grams(self, weights: Sequence[FloatArray]) -> FloatArray:
        """Return P'WP for each vector of weights, where P is the stored columns before `mixing`."""

        def block_grams(number: int) -> FloatArray:
            X = (block := self._block(number)).scores
            grams = np.array([_gram(X, w[block.rows].astype(X.dtype)) for w in weights], float)
            return grams if block.loadings is None else block.loadings.T @ grams @ block.loadings

        return reduce_blocks(block_grams, np.add, self._n_blocks)

    def _householder_root(self, weights: FloatArray) -> FloatArray:
        """Return R with R'R = P'WP, by a QR of each block of rows.

        P is the stored columns, before `mixing` combines them into X, and W is diag(weights).
        """

        def block_root(number: int) -> FloatArray:
            block = self._block(number)
            root = qr_triangle(block.scores * np.sqrt(weights[block.rows])[:, None])
            return root if block.loadings is None else root @ block.loadings

        return root_of(block_root, range(self._n_blocks))


def _worth_an_index(parts: Sequence[BasisMatrix]) -> dict[int, IndexedMatrix]:
    """Return the `IndexedMatrix` items whose index saves time in products, keyed by position.

    A matrix qualifies if it is wide, if it has row factors (which leave few nonzero rows for a
    level of a `by` factor), or if it shares an index with such a matrix.
    """
    indexed = {j: part for j, part in enumerate(parts) if isinstance(part, IndexedMatrix)}
    wide = [part for part in indexed.values() if part.shape[1] > _THIN or part.factors is not None]
    margins = [margin for part in wide for margin in (part.main, part.minor)]
    return {j: part for j, part in indexed.items() if any(map(part.main.has_index_of, margins))}


def _cholesky_root(gram: FloatArray, condition: float) -> FloatArray | None:
    """Return Cholesky's root of a cross product, or None if its condition may be worse."""
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    factor, failed = lapack.dpotrf(gram / norms / norms[:, None])
    is_sound = not failed and np.linalg.norm(lapack.dtrtri(factor)[0]) < condition
    return factor * norms if is_sound else None


def _spectrum(gram: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the column lengths, eigenvalues and eigenvectors of a cross product of columns.

    The eigenpairs are those of the cross product once the columns are scaled to length 1.
    """
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, axes = np.linalg.eigh(gram / norms / norms[:, None])
    return norms, values, axes


def _gram(X: FloatArray, weights: FloatArray) -> FloatArray:
    """Return X' diag(w) X, for weights w of either sign.

    It uses products of a matrix with its own transpose, which take half the work of other products.
    """

    def of_rows(rows: FloatArray, row_weights: FloatArray) -> FloatArray:
        rows *= np.sqrt(row_weights)[:, None]
        return rows.T @ rows

    if not (negative := weights < 0).any():
        scaled = X * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    if X.shape[1] <= _THIN:
        return X.T @ (X * weights[:, None])
    return of_rows(X[~negative], weights[~negative]) - of_rows(X[negative], -weights[negative])


def _times(part: BasisMatrix, coefficients: FloatArray) -> FloatArray:
    """Return part @ coefficients, on several threads if the part is a large array."""
    if not isinstance(part, np.ndarray) or part.size < _WORTH_THREADS:
        return part @ coefficients
    product = np.empty((len(part), *coefficients.shape[1:]))
    map_blocks(lambda run: np.dot(part[run], coefficients, product[run]), len(part), len(part) // 8)
    return product


def _before(values: FloatArray, part: BasisMatrix) -> FloatArray:
    """Return values @ part, on several threads if the part is a large array."""
    if not isinstance(part, np.ndarray) or part.size < _WORTH_THREADS:
        return values @ part
    sums = map_blocks(lambda run: np.dot(values[..., run], part[run]), len(part), len(part) // 8)
    return np.sum(sums, axis=0)
