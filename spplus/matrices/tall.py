"""A matrix with one row for each observation, never copied whole."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from spplus.matrices import crossings
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.qr import qr_triangle, root_of, runs_of, triangle_of
from spplus.matrices.structure import Share, Structure
from spplus.matrices.threads import map_blocks, reduce_blocks
from spplus.matrices.tiled import BasisMatrix, TiledMatrix

_BLOCK_ROWS, _BLOCK_ENTRIES = 2048, 2**16  # the least of each
_WORTH_THREADS = 2**22  # entries
_THIN = 24  # columns, up to which a pass over them costs more than their products
_LARGEST_COPY, _LARGEST_SINGLE = 20_000_000, 60_000_000  # entries
# A cross product squares the condition number. Up to here, eight digits are left.
_WORST_CONDITION = 1e4
_WEAK = 1e-6  # an eigenvalue of a cross product of unit columns, which has ten digits left
_MOST_WEAK = 0.25  # of the directions


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of the parts: `scores @ loadings`, or with no loadings the scores themselves."""

    rows: slice | IntArray
    scores: FloatArray
    loadings: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class TallMatrix:
    """X = [parts side by side] @ mixing."""

    parts: tuple[BasisMatrix, ...]
    mixing: FloatArray | None = None
    # Of the parts, by weights. Matrices mixed from the same parts share one pass over the data.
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
        """Whether its products cost much less than its rows would."""
        return self._structure is not None

    def mixed(self, mixing: FloatArray) -> "TallMatrix":
        """X @ mixing, left as a product."""
        return self._of_same_parts(mixing if self.mixing is None else self.mixing @ mixing)

    def _of_same_parts(self, mixing: FloatArray | None) -> "TallMatrix":
        other = TallMatrix(self.parts, mixing, self._roots)
        vars(other)["_structure"] = self._structure
        return other

    def multiplied_out(self) -> "TallMatrix":
        """The same matrix as one array, where that is small enough to be the faster form."""
        if self.is_indexed or len(self) * sum(part.shape[1] for part in self.parts) > _LARGEST_COPY:
            return self
        return TallMatrix((self.rows(slice(None)),))

    def rows(self, rows: slice | IntArray) -> FloatArray:
        return self._mix(self._unmixed(rows))

    def times(self, coefficients: FloatArray) -> FloatArray:
        """X b, for a vector or a few columns."""
        rest = coefficients if self.mixing is None else self.mixing @ coefficients
        total = None
        for part in self.parts:
            own, rest = rest[: part.shape[1]], rest[part.shape[1] :]
            if total is not None and isinstance(part, IndexedMatrix) and own.any():
                part.add_product(own, total)
            elif own.any():
                product = _times(part, own)
                total = product if total is None else np.add(total, product, out=total)
        return np.zeros((self.n_rows, *coefficients.shape[1:])) if total is None else total

    def transposed_times(self, values: FloatArray) -> FloatArray:
        """v'X, for a vector or a few rows."""
        return self._mix(np.concatenate([_before(values, part) for part in self.parts], axis=-1))

    # As for the other matrices that are never held whole.
    __matmul__, __rmatmul__, __getitem__ = times, transposed_times, rows
    __array_ufunc__ = None

    def gram(self, weights: FloatArray) -> FloatArray:
        """X' diag(w) X, for weights of either sign."""
        return self.grams([weights])[0]

    def grams(self, weights: Sequence[FloatArray]) -> list[FloatArray]:
        """The same for each of several, in one pass."""
        if self._structure:
            return self._structure.grams(weights, self._shares, self.shape[1])
        M = self.mixing
        return [own if M is None else M.T @ own @ M for own in self._unmixed_grams(weights)]

    def to_seven_digits(self, gram: FloatArray) -> "TallMatrix":
        """In single precision, where that halves the cost of many cross products.

        The columns are first made orthonormal in `gram`, so that no direction loses more digits.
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
        single = np.empty((n, p), np.float32)
        map_blocks(lambda run: np.copyto(single[run], whitened.rows(run)), n, _BLOCK_ROWS)
        return TallMatrix((single,), (axes * sizes).T * norms)

    def quadratic_forms(self, middle: FloatArray) -> FloatArray:
        """diag(X A X')."""
        if self._structure:
            return self._structure.quadratic_forms(middle, self._shares)
        if self.mixing is not None:
            middle = self.mixing @ middle @ self.mixing.T

        def forms(block: _Block) -> FloatArray:
            L = block.loadings
            inner = middle.astype(block.scores.dtype, copy=False) if L is None else L @ middle @ L.T
            return np.einsum("ij,ij->i", block.scores @ inner, block.scores)

        return self._by_row(forms)

    def squared_lengths(self, coefficients: FloatArray) -> FloatArray:
        """Of the rows of X B. This keeps digits that the quadratic forms of BB' would lose."""
        B = coefficients if self.mixing is None else self.mixing @ coefficients

        def lengths(block: _Block) -> FloatArray:
            rows = block.scores @ (B if block.loadings is None else block.loadings @ B)
            return np.einsum("ij,ij->i", rows, rows)

        return self._by_row(lengths)

    def _by_row(self, function: Callable[[_Block], FloatArray]) -> FloatArray:
        values = np.empty(self.n_rows)

        def fill(one: slice) -> None:
            block = self._block(one.start)
            values[block.rows] = function(block)

        map_blocks(fill, self._n_blocks, 1)
        return values

    def root(self, weights: FloatArray) -> FloatArray:
        """A matrix R, with no more rows than it needs, for which R'R = X' diag(w) X.

        Least squares on the rows of R is least squares on the data, residual sum of squares too.
        """
        for known_weights, root in self._roots:
            if known_weights is weights or np.array_equal(known_weights, weights):
                return self._mix(root)
        self._roots.append((weights, root := self._unmixed_root(weights)))
        return self._mix(root)

    def exact_root(self, weights: FloatArray) -> FloatArray:
        """As `root`, with all its digits, at a few times the cost."""
        root = self._unmixed_root if self._structure else self._householder_root
        return self._mix(root(weights))

    def condensed(self, rows: IntArray, weights: FloatArray, beside: FloatArray) -> FloatArray:
        """A short matrix with the inner products of these rows of [W^½ X, beside].

        `beside` is zero where the weight is.
        """
        if len(rows) <= _BLOCK_ROWS:
            return np.hstack([np.sqrt(weights[rows, None]) * self.rows(rows), beside[rows]])

        def of_run(run: slice) -> FloatArray:
            own = rows[run]
            parts = [p.with_rows(own) if isinstance(p, TiledMatrix) else p[own] for p in self.parts]
            raw = beside[own] / np.sqrt(np.where(weights[own] > 0, weights[own], 1))[:, None]
            return TallMatrix((*parts, raw))._householder_root(weights[own])

        root, count = root_of(of_run, runs_of(len(rows), 8 * _BLOCK_ROWS)), beside.shape[1]
        return np.hstack([self._mix(root[:, :-count]), root[:, -count:]])

    def _unmixed_root(self, weights: FloatArray) -> FloatArray:
        if self._structure:
            return self._of_same_parts(None)._refined_root(weights)
        (gram,) = self._unmixed_grams([weights])
        norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        factor, failed = lapack.dpotrf(gram / norms / norms[:, None])
        if not failed and np.linalg.norm(lapack.dtrtri(factor)[0]) < _WORST_CONDITION:
            return factor * norms
        return self._householder_root(weights)

    def _refined_root(self, weights: FloatArray) -> FloatArray:
        """From X'WX, but for the few directions in which it has lost its digits.

        Those come from the rows, as a QR would have them: collinear terms must show as such.
        """
        norms, values, axes = _spectrum(self.gram(weights))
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
        """Beside tiles, all parts go by blocks of rows."""
        indexed = _worth_an_index(self.parts)
        if self._tiled or not indexed:
            return None
        owners = np.repeat(range(len(self.parts)), [part.shape[1] for part in self.parts])
        spans: list[IntArray] = [np.flatnonzero(owners == j) for j in indexed]
        others = tuple(part for j, part in enumerate(self.parts) if j not in indexed)
        spans += [np.flatnonzero(~np.isin(owners, [*indexed]))] * bool(others)
        plain = TallMatrix(others).multiplied_out() if others else None
        structure = Structure([*indexed.values()], plain, spans)
        as_array = crossings.cost_of_array(len(self), len(owners))
        return structure if crossings.LEAST_GAIN * structure.cost < as_array else None

    @cached_property
    def _shares(self) -> list[Share]:
        assert self._structure
        return self._structure.shares(np.eye(self.shape[1]) if self.mixing is None else self.mixing)

    def _mix(self, unmixed: FloatArray) -> FloatArray:
        if self.mixing is None:
            return unmixed
        sources, is_blend = self._picks
        if is_blend.mean() > 0.5:
            return unmixed @ self.mixing
        mixed = np.take(unmixed, sources, axis=-1)
        mixed[..., is_blend] = unmixed @ self.mixing[:, is_blend]
        return mixed

    @cached_property
    def _picks(self) -> tuple[IntArray, BoolArray]:
        """Most columns are just one of the parts': which one, and which columns are not."""
        assert self.mixing is not None
        sources = np.argmax(self.mixing == 1, axis=0)
        is_one = self.mixing[sources, np.arange(sources.size)] == 1
        return sources, ~is_one | (np.count_nonzero(self.mixing, axis=0) != 1)

    def _unmixed(self, rows: slice | IntArray) -> FloatArray:
        if len(self.parts) == 1:
            return self.parts[0][rows]
        return np.hstack([part[rows] for part in self.parts])

    @cached_property
    def _tiled(self) -> TiledMatrix | None:
        """The part whose tiles are the blocks, if one has tiles."""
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
        def block_grams(number: int) -> FloatArray:
            X = (block := self._block(number)).scores
            grams = np.array([_gram(X, own[block.rows].astype(X.dtype)) for own in weights], float)
            return grams if block.loadings is None else block.loadings.T @ grams @ block.loadings

        return reduce_blocks(block_grams, np.add, self._n_blocks)

    def _householder_root(self, weights: FloatArray) -> FloatArray:
        def block_root(number: int) -> FloatArray:
            block = self._block(number)
            root = qr_triangle(block.scores * np.sqrt(weights[block.rows])[:, None])
            return root if block.loadings is None else root @ block.loadings

        return root_of(block_root, range(self._n_blocks))


def _worth_an_index(parts: Sequence[BasisMatrix]) -> dict[int, IndexedMatrix]:
    """A thin part is not, unless it has few rows, or the index of a wider one."""
    indexed = {j: part for j, part in enumerate(parts) if isinstance(part, IndexedMatrix)}
    wide = [part for part in indexed.values() if part.shape[1] > _THIN or part.factors is not None]
    margins = [margin for part in wide for margin in (part.main, part.minor)]
    return {j: part for j, part in indexed.items() if any(map(part.main.has_index_of, margins))}


def _spectrum(gram: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The columns' lengths, and the eigenpairs of their cross product once those are 1."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, axes = np.linalg.eigh(gram / norms / norms[:, None])
    return norms, values, axes


def _gram(X: FloatArray, weights: FloatArray) -> FloatArray:
    """A matrix times its own transpose takes half the work of any other product."""

    def of_rows(rows: FloatArray, own: FloatArray) -> FloatArray:
        rows *= np.sqrt(own)[:, None]
        return rows.T @ rows

    if not (negative := weights < 0).any():
        scaled = X * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    if X.shape[1] <= _THIN:
        return X.T @ (X * weights[:, None])
    return of_rows(X[~negative], weights[~negative]) - of_rows(X[negative], -weights[negative])


def _times(part: BasisMatrix, coefficients: FloatArray) -> FloatArray:
    if not isinstance(part, np.ndarray) or part.size < _WORTH_THREADS:
        return part @ coefficients
    product = np.empty((len(part), *coefficients.shape[1:]))
    map_blocks(lambda run: np.dot(part[run], coefficients, product[run]), len(part), len(part) // 8)
    return product


def _before(values: FloatArray, part: BasisMatrix) -> FloatArray:
    if not isinstance(part, np.ndarray) or part.size < _WORTH_THREADS:
        return values @ part
    sums = map_blocks(lambda run: np.dot(values[..., run], part[run]), len(part), len(part) // 8)
    return np.sum(sums, axis=0)
