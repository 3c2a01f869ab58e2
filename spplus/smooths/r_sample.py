"""The sites that R would draw, so that a basis on many sites has mgcv's knots."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spplus.matrices.arrays import FloatArray, IntArray

_DIGITS = 15
_SYMBOLS = " +-.0123456789e"  # in C collation; the blank pads, and sorts first as `*` does
_WIDTH = 32


def sample(n: int, size: int, seed: int) -> IntArray:
    """Return the result of R's `set.seed(seed); sample(n, size)`, counted from 0."""
    draws = _top_bits(seeded_twister(seed))
    moved: dict[int, int] = {}
    chosen = []
    for remaining in range(n, n - size, -1):
        position = _uniform_index(draws, remaining)
        chosen.append(moved.get(position, position))
        moved[position] = moved.get(remaining - 1, remaining - 1)
    return np.array(chosen)


def seeded_twister(seed: int) -> np.random.MT19937:
    """Return a Mersenne Twister in the state that R's `set.seed(seed)` gives it.

    R fills the state from a congruential generator, whose first 51 values go unused.
    """
    words = []
    for _ in range(51 + 624):
        seed = (69069 * seed + 1) % 2**32
        words.append(seed)
    generator = np.random.MT19937()
    key = np.array(words[51:], dtype=np.uint32)
    generator.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    return generator


def _top_bits(generator: np.random.MT19937) -> Iterator[int]:
    """Yield the top 16 bits of each draw of the generator."""
    while True:
        yield from (generator.random_raw(1024) >> 16).tolist()


def _uniform_index(draws: Iterator[int], n: int) -> int:
    """Return a uniform random integer from 0 to n − 1, by rejection sampling as in R."""
    bits = (n - 1).bit_length()
    while True:
        value = next(draws)
        for _ in range(bits // 16):
            value = value << 16 | next(draws)
        value &= (1 << bits) - 1
        if value < n:
            return value


def text_order(points: FloatArray) -> IntArray:
    """Return the row numbers of the points, sorted by the text that R writes for the coordinates.

    Where several rows have the same text, only the first is included.
    """
    rank = _text_ranks(points[:, 0])
    for column in points.T[1:]:
        shared = np.bincount(rank)[rank] > 1
        if not shared.any():
            break
        within = np.zeros_like(rank)
        within[shared] = _text_ranks(column[shared])
        rank = np.unique(rank * (within.max() + 1) + within, return_inverse=True)[1]
    first = np.empty(rank.max() + 1, dtype=np.intp)
    first[rank[::-1]] = np.arange(len(rank))[::-1]
    return first


def _text_ranks(numbers: FloatArray) -> IntArray:
    """Return the rank of each number when sorted by R's text for it. Ties share a rank.

    The ranks run from 0 with no gaps.
    """
    codes, values = pd.factorize(numbers)
    head, tail = _text_keys(values)
    order = np.lexsort((tail, head))
    is_new = (np.diff(head[order]) != 0) | (np.diff(tail[order]) != 0)
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.concatenate([[0], np.cumsum(is_new)])
    return ranks[codes]


def _text_keys(values: FloatArray) -> tuple[IntArray, IntArray]:
    """Return two integer keys for each number, which sort as R's text for the number does.

    The keys hold the first and second halves of the text, at four bits a symbol.
    """
    digits, exponents = _decimal_digits(values)
    significant = np.maximum(((digits > 0) * np.arange(1, 16, dtype=np.uint8)[:, None]).max(0), 1)
    layouts, _ = pd.factorize((exponents * 16 + significant) * 2 + (values < 0))
    keys = np.empty((len(values), 2), dtype=np.uint64)
    order = np.argsort(layouts.astype(np.uint16), kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(layouts))[:-1]):
        first = rows[0]
        pattern = _pattern(values[first] < 0, int(exponents[first]), int(significant[first]))
        text = np.zeros((_WIDTH, len(rows)), dtype=np.uint8)
        digit_codes = iter(digits[:, rows] + np.uint8(_SYMBOLS.index("0")))
        for place, symbol in enumerate(pattern):
            text[place] = next(digit_codes) if symbol == "#" else _SYMBOLS.index(symbol)
        keys[rows] = np.ascontiguousarray((text[::2] * 16 + text[1::2]).T).view(">u8")
    return keys[:, 0], keys[:, 1]


def _decimal_digits(values: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the numbers' leading decimal digits, correctly rounded, and their decimal exponents.

    The digits have shape (15, n).
    """
    size = np.where(values == 0, 1.0, np.abs(values))
    exponents = np.floor(np.log10(size)).astype(np.int64)
    lowest = int(exponents.min())
    powers = np.longdouble(10) ** (_DIGITS - 1 - np.arange(lowest, exponents.max() + 1))
    scaled = size * powers[exponents - lowest]
    whole = (scaled + 0.5).astype(np.int64)
    # Near a half or a power of ten, only an exact conversion tells which way the digits go.
    margin = 2e15 * float(np.finfo(np.longdouble).eps)
    doubtful = np.abs((scaled - whole).astype(float)) > 0.5 - margin
    doubtful |= (whole <= 10 ** (_DIGITS - 1)) | (whole >= 10**_DIGITS)
    for row in np.flatnonzero(doubtful):
        mantissa, exponent = f"{size[row]:.{_DIGITS - 1}e}".split("e")
        whole[row], exponents[row] = int(mantissa.replace(".", "")), int(exponent)
    whole[values == 0] = 0
    digits = np.empty((_DIGITS, len(values)), dtype=np.uint8)
    for place in reversed(range(_DIGITS)):
        rest = whole // 10
        digits[place], whole = whole - 10 * rest, rest
    return digits, exponents


def _pattern(negative: bool, exponent: int, significant: int) -> str:
    """Return R's layout of a number, with # for each digit: fixed, unless scientific is shorter."""
    scientific = f"#.{'#' * (significant - 1)}".rstrip(".") + f"e{exponent:+03d}"
    if exponent < 0:
        fixed = "0." + "0" * (-exponent - 1) + "#" * significant
    else:
        digits = ("#" * significant).ljust(exponent + 1, "0")
        fixed = f"{digits[: exponent + 1]}.{digits[exponent + 1 :]}".rstrip(".")
    return "-" * int(negative) + (fixed if len(fixed) <= len(scientific) else scientific)
