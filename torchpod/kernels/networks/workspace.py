"""The memory and the records through which the rate reaches a traced function."""

import functools
from collections.abc import Mapping

import numpy as np
from numba import types

from ..caching import callback, entry
from ..pointers import WIDTH, Floats, Integers, padded
from ..products import LANES
from . import evaluation, interpreter
from .routine import CODE, Routine

_SMALL_FRAME = 1024  # doubles. A few such frames fit in the first-level cache, so they run together.
_PLACES = {name: place for place, name in enumerate(evaluation.NETWORK.names or ())}


def _with(record: Integers, fields: Mapping[str, int]) -> Integers:
    record = record.copy()
    for name, value in fields.items():
        record[_PLACES[name]] = value
    return record


@functools.lru_cache(maxsize=64)
def _record(routine: Routine) -> Integers:
    fields = {
        **{name: getattr(routine, name).ctypes.data for name in (*CODE, "tables", "places")},
        **{f"{name}_lines": len(getattr(routine, name)) for name in CODE},
        **{name: getattr(routine, name) for name in ("frame", "states", "result", "results", "personals")},
        "run": callback(interpreter.run, interpreter.RUN),
        "parameters": len(routine.places) - 1 - routine.personals,
    }
    return _with(np.zeros(len(_PLACES), np.int64), fields)


def _on_cache_line(block: Floats) -> tuple[Floats, int]:
    """All but `WIDTH` entries at most, and their address."""
    address = block.ctypes.data
    skipped = -address % (8 * WIDTH)
    return block[skipped // 8 :], address + skipped


class Network:
    """A routine with the weights of one solve. `surroundings` has the fields of the record that the rate decides."""

    def __init__(self, routine: Routine, weights: Floats, surroundings: Mapping[str, int]) -> None:
        self.routine, self.modes, count = routine, surroundings["modes"], len(routine.sources)
        self.is_small = routine.frame <= _SMALL_FRAME
        self.constants, address = _on_cache_line(np.empty(count + WIDTH))
        np.concatenate([weights, routine.literals]).take(
            routine.sources, out=self.constants[:count], mode="clip"
        )
        self.record = _with(_record(routine), {**surroundings, "constants": address, "small": self.is_small})


class Workspace:
    """One thread's frames. `address` is what `evaluation` takes.

    `weights_d` is the tangent of the weights, or zeros if their gradient is wanted.
    """

    def __init__(self, network: Network, derivatives: bool, weights_d: Floats | None = None) -> None:
        self.network, routine = network, network.routine
        frames = evaluation.FRAMES if derivatives else LANES
        sizes = {"constants_d": len(routine.targets) * derivatives, "values": frames * routine.frame}
        if derivatives:
            sizes["values_d"] = (frames if network.is_small else 1) * routine.frame
            sizes["keys"] = frames * (network.modes + 2)
        memory, address = _on_cache_line(np.zeros(sum(map(padded, sizes.values())) + WIDTH))
        self.constants_d, fields = memory[: sizes["constants_d"]], {"piles": int(derivatives)}
        for name, size in sizes.items():
            fields[name], address = address, address + 8 * padded(size)
        if weights_d is None:
            fields["learn_lines"] = 0
        elif weights_d.any():
            self.constants_d[:] = np.append(weights_d, np.zeros(len(routine.literals)))[routine.targets]
        self.record = _with(network.record, fields)
        self.address: int = self.record.ctypes.data

    def gradient(self) -> Floats:
        """In the weights, summed over all pulls that wanted it."""
        entry(evaluation.finish, types.void(types.int64))(self.address)
        routine = self.network.routine
        sums = np.bincount(routine.targets, self.constants_d, routine.weights)
        return np.asarray(sums[: routine.weights], np.float64)
