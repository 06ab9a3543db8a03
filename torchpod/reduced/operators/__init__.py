"""The kinds of reduced operator, one a file. `base.py` says what each must give."""

from ..structure import Structure
from .base import Operator
from .capacity import Capacity
from .enthalpy import Enthalpy, Storage
from .forcing import Forcing
from .linear import Linear
from .monomials import Monomials
from .pointwise import Pointwise

# In the order in which the rate in torch adds them.
KINDS: tuple[type[Operator], ...] = (Forcing, Linear, Pointwise, Monomials, Capacity, Storage, Enthalpy)


def operators_of(structure: Structure) -> tuple[Operator, ...]:
    return tuple(kind(structure) for kind in KINDS if kind.required or kind.section in structure.sections)
