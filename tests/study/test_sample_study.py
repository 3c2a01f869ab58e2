"""The stored study of samples can be repeated, and meets its targets."""

import numpy as np
import pytest

from validation.studies import samples

STORED = samples.load()


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", [*reversed(samples.DESIGNS)])
def test_a_stored_replicate_can_be_repeated(name):
    numbers, stored = samples.one_replicate(name, 1), STORED.sel(design=name, replicate=1)
    np.testing.assert_allclose([*numbers.values()], [stored[key] for key in numbers], rtol=1e-3)


def test_each_quantity_covers_and_only_a_true_map_is_found():
    assert STORED.sizes == {"design": len(samples.DESIGNS), "replicate": 200}
    means = STORED.mean("replicate").to_dataframe().drop("imputed without location")
    assert means.filter(like="covered").min(axis=None) >= 0.9
    found = (STORED.map_p_value < 0.05).mean("replicate").to_series()
    assert found.filter(like="no map").max() <= 0.1
    assert found["lakes, a map"] > 0.75
