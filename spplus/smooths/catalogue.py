"""The bases, by mgcv's code for them."""

from spplus.errors import FormulaError
from spplus.formula.specification import Traits
from spplus.smooths.basis import Basis
from spplus.smooths.cubic import Cubic, CyclicCubic
from spplus.smooths.gaussian_process import GaussianProcess
from spplus.smooths.markov_field import MarkovField
from spplus.smooths.random_effect import RandomEffect
from spplus.smooths.thin_plate import ThinPlate

BASES: dict[str, type[Basis]] = {
    "tp": ThinPlate,
    "ts": ThinPlate,
    "gp": GaussianProcess,
    "cr": Cubic,
    "cc": CyclicCubic,
    "mrf": MarkovField,
    "re": RandomEffect,
}

_ADVICE = {
    "cs": ' Rounding decides the penalty of "cs" in mgcv, so it cannot be reproduced: use "ts", '
    'or "cr" with select=TRUE.'
}


def traits_of(code: object) -> Traits:
    """For any `bs`. One that is no basis is refused later, with the term's label."""
    return BASES[code].traits if isinstance(code, str) and code in BASES else Traits()


def basis_named(code: str, label: str) -> type[Basis]:
    """The basis that `bs=code` asks for."""
    if code not in BASES:
        known = ", ".join(f'"{name}"' for name in BASES)
        raise FormulaError(
            f'{label}: bs="{code}" is not supported. The bases are {known}.{_ADVICE.get(code, "")}'
        )
    return BASES[code]
