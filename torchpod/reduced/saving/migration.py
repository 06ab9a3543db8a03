"""A `state_dict()` of the first release, for a call that now builds a model of another form or size.

With `snapshots` left out, a balanced model may have taken the place of the one from quotients. And where the call
leaves the number of modes or points to a tolerance, the last digits of the runs can move it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ..operators.structure import Structure, check_shapes


@dataclass(frozen=True)
class Released:
    """What the first release built from a call, and which sizes that call has set."""

    structure: Structure
    modes: int | None
    points: int | None

    def structure_for(self, state: Mapping[str, Tensor]) -> Structure | None:
        """None if that call cannot have given this `state`."""
        try:
            terms = tuple(
                dataclasses.replace(block, count=len(state[f"interpolation_{k}"]))
                if block.interpolated
                else block
                for k, block in enumerate(self.structure.terms)
            )
            structure = dataclasses.replace(self.structure, terms=terms, training_errors=None)
            check_shapes(structure, state)
        except (KeyError, ValueError):
            return None
        too_many = any(b.interpolated and b.count - b.anchored > (self.points or b.count) for b in terms)
        wrong = "spreads" in state or too_many or self.modes not in (None, len(state["mass"]))
        return None if wrong else structure
