"""R's random numbers, so that a design gives the very data behind a published result."""

import numpy as np
from scipy import special


class RStream:
    """R's default generator after set.seed(seed): uniforms, normals and sampling."""

    def __init__(self, seed: int) -> None:
        words = []
        for _ in range(50 + 625):
            seed = (69069 * seed + 1) % 2**32
            words.append(seed)
        self.bits = np.random.MT19937()
        key = np.array(words[51:], dtype=np.uint32)
        self.bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}

    def uniform(self, size: int) -> np.ndarray:
        return self.bits.random_raw(size) * 2.3283064365386963e-10

    def normal(self, size: int) -> np.ndarray:
        coarse, fine = self.uniform(2 * size).reshape(size, 2).T
        return special.ndtri((np.floor(coarse * 2**27) + fine) / 2**27)

    def sample(self, population: int, size: int) -> np.ndarray:
        """Zero-based, without replacement, for populations up to 2**15."""
        pool, chosen = list(range(population)), list[int]()
        while len(chosen) < size:
            place = int(self.uniform(1)[0] * 65536) % 2 ** (len(pool) - 1).bit_length()
            if place < len(pool):
                chosen.append(pool[place])
                pool[place] = pool[-1]
                pool.pop()
        return np.array(chosen)
