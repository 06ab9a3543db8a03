"""A `state_dict()` of the first release, for a call that now builds a model of another form or size.

With `snapshots` left out, a balanced model may have taken the place of the one from quotients. And where the call
leaves the number of modes or points to a tolerance, the last digits of the runs can move it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ..equations import check_shapes
from ..operators.pointwise import with_points_of
from ..structure import Structure


@dataclass(frozen=True)
class Released:
    """What the first release built from a call, and which sizes that call has set."""

    structure: Structure
    modes: int | None
    points: int | None

    def structure_for(self, state: Mapping[str, Tensor]) -> Structure | None:
        """None if that call cannot have given this `state`."""
        try:
            structure = dataclasses.replace(with_points_of(self.structure, state), training_errors=None)
            check_shapes(structure, state)
        except (KeyError, ValueError):
            return None
        counts = [block.count - block.anchored for block in structure.terms if block.interpolated]
        too_many = any(count > (self.points or count) for count in counts)
        wrong = "spreads" in state or too_many or self.modes not in (None, len(state["mass"]))
        return None if wrong else structure
