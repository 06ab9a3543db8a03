"""The left-hand side d/dt m(z) of a model with a latent heat, or with a capacity that depends on the state.

m = sum_q theta[q] (z @ storage[q] + storage_level[q]) + enthalpy(z @ enthalpy_gather) @ enthalpy_scatter. The
points have positive weights, so dm/dc is positive definite in every state. `reduced/enthalpy.py` solves with it.
"""

from collections.abc import Mapping

from ...kernels.pointers import Floats
from ..sections import Section
from .base import Arrays, Inputs, Operator, Shapes, SignCheck, Tested


class _Stored(Operator):
    required = False

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def file_version(self) -> int:
        return 3

    def bind(self, inputs: Inputs) -> None:
        """It stands on the left-hand side."""

    def for_kernels(self, arrays: Mapping[str, Floats], formulas: Section) -> dict[str, object]:
        """The kernels take m as the rate of a second model."""
        return {}


class Storage(_Stored):
    """The part that is linear in the state."""

    section = "storage"
    sign_check = SignCheck(
        "capacity_check",
        False,
        "a capacity, a latent heat or its range comes out as {:g}. It must be positive.",
    )

    def shapes(self, entries: int, modes: int) -> Shapes:
        return {"storage": (self.width, entries, modes), "storage_level": (self.width, modes)}


class Enthalpy(_Stored):
    """The rest, at points."""

    section = "enthalpy"

    def shapes(self, entries: int, modes: int) -> Shapes:
        return {"enthalpy_gather": (entries, self.width), "enthalpy_scatter": (self.width, modes)}

    def truncated(self, arrays: Arrays, entries: int, modes: int, tested: Tested) -> Arrays:
        gather, scatter = arrays["enthalpy_gather"], arrays["enthalpy_scatter"]
        return {"enthalpy_gather": gather[:entries], "enthalpy_scatter": tested(scatter)}
