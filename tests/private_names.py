"""All that the tests of reported numbers need beyond the public names."""

from unittest import mock

import spplus
from spplus.agreement.tolerances import ESTIMATED, FIXED

__all__ = ["ESTIMATED", "FIXED", "sparse"]


def sparse(model, *arguments, **options):
    """Forces the sparse solver on data that are small enough for mgcv and for brute force."""
    with mock.patch("spplus.smooths.plan.MANY_LEVELS", 20):
        result = model(*arguments, **options)
    fit = result.fits[result.model] if isinstance(result, spplus.Assessment) else result
    assert "sparse solver" in str(fit.summary())
    return result
