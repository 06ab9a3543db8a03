"""The memory and the records through which the rate reaches a traced function."""

from collections.abc import Mapping

import numpy as np
from numba import types

from ..caching import callback, entry
from ..pointers import aligned, packed, padded
from ..products import LANES
from . import evaluation, interpreter
from .routine import Routine

_SMALL_FRAME = 1024  # doubles. A few such frames fit in the first-level cache, so they run together.


class Network:
    """A routine with the weights of one solve. `work` gives "now", "mu" and "member" in a member's work space."""

    def __init__(self, routine: Routine, weights: np.ndarray, modes: int, work: Mapping[str, int]) -> None:
        self.routine, self.count = routine, len(weights)
        self.weights = np.concatenate([weights, routine.literals])
        self.constants = packed(self.weights[routine.sources])
        members, personals = routine.personal.shape
        tables = (*evaluation.CODE, "tables", "places", "personal")
        self.fields = {
            **dict.fromkeys(evaluation.NETWORK.names or (), 0),
            **work,
            **{name: getattr(routine, name).ctypes.data for name in tables},
            **{f"{name}_lines": len(getattr(routine, name)) for name in evaluation.CODE},
            **{name: getattr(routine, name) for name in ("frame", "states", "result", "results")},
            "run": callback(interpreter.run, interpreter.RUN),
            "weights": self.weights.ctypes.data,
            "constants": self.constants.ctypes.data,
            "members": members,
            "personals": personals,
            "parameters": len(routine.places) - 1 - personals,
            "modes": modes,
            "small": routine.frame <= _SMALL_FRAME,
        }


class Workspace:
    """One thread's frames, and its adjoint or `tangent` of the weights. `address` is what `evaluation` takes."""

    def __init__(self, network: Network, derivatives: bool, tangent: np.ndarray | None = None) -> None:
        self.network, routine, fields = network, network.routine, dict(network.fields)
        frames = evaluation.FRAMES if derivatives else LANES
        sizes = {"values": frames * routine.frame}
        if derivatives:
            sizes["values_d"] = (frames if fields["small"] else 1) * routine.frame
            sizes["keys"] = frames * (fields["modes"] + 2)
            sizes["constants_d"], sizes["weights_d"] = len(routine.targets), len(network.weights)
        memory, self.parts = aligned(sum(map(padded, sizes.values()))), {}
        for name, size in sizes.items():
            self.parts[name], memory = memory[:size], memory[padded(size) :]
            fields[name] = self.parts[name].ctypes.data
        if tangent is not None:
            self.parts["weights_d"][: network.count] = tangent
            self.parts["constants_d"][:] = self.parts["weights_d"][routine.targets]
        self.record = np.array(tuple((fields | {"piles": derivatives}).values()), evaluation.NETWORK)
        self.address: int = self.record.ctypes.data

    def gradient(self) -> np.ndarray:
        """In the weights, summed over all pulls that wanted it."""
        entry(evaluation.finish, types.void(types.int64))(self.address)
        shared = np.bincount(
            self.network.routine.targets, self.parts["constants_d"], len(self.network.weights)
        )
        return (shared + self.parts["weights_d"])[: self.network.count]
