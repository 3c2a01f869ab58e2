"""A matrix with one row for each observation, never copied whole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.matrices.qr import qr_triangle, root_of
from spplus.matrices.threads import map_blocks, reduce_blocks
from spplus.matrices.tiled import BasisMatrix, TiledMatrix

_BLOCK_ROWS = 2048
_LARGEST_COPY = 20_000_000  # entries
# A cross product squares the condition number. Up to here, eight digits are left.
_WORST_CONDITION = 1e4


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

    def mixed(self, mixing: FloatArray) -> "TallMatrix":
        """X @ mixing, left as a product."""
        combined = mixing if self.mixing is None else self.mixing @ mixing
        return TallMatrix(self.parts, combined, self._roots)

    def multiplied_out(self) -> "TallMatrix":
        """The same matrix as one array, where that is small enough to be the faster form."""
        if self.n_rows * sum(part.shape[1] for part in self.parts) > _LARGEST_COPY:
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
            if own.any():
                total = part @ own if total is None else np.add(total, part @ own, out=total)
        return np.zeros((self.n_rows, *coefficients.shape[1:])) if total is None else total

    def transposed_times(self, values: FloatArray) -> FloatArray:
        """v'X, for a vector or a few rows."""
        return self._mix(np.concatenate([values @ part for part in self.parts], axis=-1))

    # As for the other matrices that are never held whole.
    __matmul__, __rmatmul__ = times, transposed_times
    __array_ufunc__ = None

    def gram(self, weights: FloatArray) -> FloatArray:
        """X' diag(w) X, for weights of either sign."""
        gram = self._unmixed_gram(weights)
        return gram if self.mixing is None else self.mixing.T @ gram @ self.mixing

    def quadratic_forms(self, middle: FloatArray) -> FloatArray:
        """diag(X A X')."""
        if self.mixing is not None:
            middle = self.mixing @ middle @ self.mixing.T

        def forms(block: _Block) -> FloatArray:
            L = block.loadings
            inner = middle if L is None else L @ middle @ L.T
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
        return self._mix(self._householder_root(weights))

    def _unmixed_root(self, weights: FloatArray) -> FloatArray:
        gram = self._unmixed_gram(weights)
        norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        factor, failed = lapack.dpotrf(gram / norms / norms[:, None])
        if not failed and np.linalg.norm(lapack.dtrtri(factor)[0]) < _WORST_CONDITION:
            return factor * norms
        return self._householder_root(weights)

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

    @property
    def _n_blocks(self) -> int:
        return -(-self.n_rows // _BLOCK_ROWS) if self._tiled is None else len(self._tiled.tiles)

    def _block(self, number: int) -> _Block:
        if self._tiled is None:
            rows = slice(number * _BLOCK_ROWS, (number + 1) * _BLOCK_ROWS)
            return _Block(rows, self._unmixed(rows))
        tile = self._tiled.tiles[number]
        scores = [tile.scores if part is self._tiled else part[tile.rows] for part in self.parts]
        loadings = [tile.loadings if p is self._tiled else np.eye(p.shape[1]) for p in self.parts]
        return _Block(tile.rows, np.hstack(scores), block_diag(*loadings))

    def _unmixed_gram(self, weights: FloatArray) -> FloatArray:
        def block_gram(number: int) -> FloatArray:
            block = self._block(number)
            own = weights[block.rows]
            scaled, negative = block.scores * np.sqrt(np.abs(own))[:, None], own < 0
            if negative.any():
                added, taken = scaled[~negative], scaled[negative]
                gram = added.T @ added - taken.T @ taken
            else:
                gram = scaled.T @ scaled
            return gram if block.loadings is None else block.loadings.T @ gram @ block.loadings

        return reduce_blocks(block_gram, np.add, self._n_blocks)

    def _householder_root(self, weights: FloatArray) -> FloatArray:
        def block_root(number: int) -> FloatArray:
            block = self._block(number)
            root = qr_triangle(block.scores * np.sqrt(weights[block.rows])[:, None])
            return root if block.loadings is None else root @ block.loadings

        return root_of(block_root, range(self._n_blocks))
