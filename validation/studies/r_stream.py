"""R's random numbers, so that a design gives the very data behind a published result."""

import numpy as np
from scipy import special

from spplus.smooths.r_sample import seeded_twister


class RStream:
    """The uniform and normal numbers that R's default generator gives after set.seed(seed)."""

    def __init__(self, seed: int) -> None:
        self.bits = seeded_twister(seed)

    def uniform(self, size: int) -> np.ndarray:
        return self.bits.random_raw(size) * 2.3283064365386963e-10

    def normal(self, size: int) -> np.ndarray:
        coarse, fine = self.uniform(2 * size).reshape(size, 2).T
        return special.ndtri((np.floor(coarse * 2**27) + fine) / 2**27)
