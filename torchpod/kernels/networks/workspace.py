"""The memory and the records through which the rate reaches a traced function."""

from collections.abc import Mapping

import numpy as np
from numba import types

from ..caching import callback, entry
from ..pointers import Floats, aligned, padded
from ..products import LANES
from . import evaluation, interpreter
from .routine import CODE, Routine

_SMALL_FRAME = 1024  # doubles. A few such frames fit in the first-level cache, so they run together.


class Network:
    """A routine with the weights of one solve. `surroundings` has the fields of the record that the rate decides."""

    def __init__(self, routine: Routine, weights: Floats, surroundings: Mapping[str, int]) -> None:
        self.routine, self.constants = routine, aligned(len(routine.sources))
        np.concatenate([weights, routine.literals]).take(routine.sources, out=self.constants, mode="clip")
        self.fields = {
            **dict.fromkeys(evaluation.NETWORK.names or (), 0),
            **surroundings,
            **{name: getattr(routine, name).ctypes.data for name in (*CODE, "tables", "places")},
            **{f"{name}_lines": len(getattr(routine, name)) for name in CODE},
            **{
                name: getattr(routine, name) for name in ("frame", "states", "result", "results", "personals")
            },
            "run": callback(interpreter.run, interpreter.RUN),
            "constants": self.constants.ctypes.data,
            "parameters": len(routine.places) - 1 - routine.personals,
            "small": routine.frame <= _SMALL_FRAME,
        }


class Workspace:
    """One thread's frames. `address` is what `evaluation` takes.

    `weights_d` is the tangent of the weights, or zeros if their gradient is wanted.
    """

    def __init__(self, network: Network, derivatives: bool, weights_d: Floats | None = None) -> None:
        self.network, routine, fields = network, network.routine, dict(network.fields)
        frames = evaluation.FRAMES if derivatives else LANES
        sizes = {"values": frames * routine.frame}
        if derivatives:
            sizes["values_d"] = (frames if fields["small"] else 1) * routine.frame
            sizes["keys"] = frames * (fields["modes"] + 2)
            sizes["constants_d"] = len(routine.targets)
        memory, self.parts = aligned(sum(map(padded, sizes.values()))), {}
        address = memory.ctypes.data
        for name, size in sizes.items():
            self.parts[name], memory = memory[:size], memory[padded(size) :]
            fields[name], address = address, address + 8 * padded(size)
        if weights_d is None:
            fields["learn_lines"] = 0
        elif weights_d.any():
            self.parts["constants_d"][:] = np.append(weights_d, np.zeros(len(routine.literals)))[
                routine.targets
            ]
        self.record = np.array(tuple((fields | {"piles": derivatives}).values()), evaluation.NETWORK)
        self.address: int = self.record.ctypes.data

    def gradient(self) -> Floats:
        """In the weights, summed over all pulls that wanted it."""
        entry(evaluation.finish, types.void(types.int64))(self.address)
        routine = self.network.routine
        return np.bincount(routine.targets, self.parts["constants_d"], routine.weights)[: routine.weights]
