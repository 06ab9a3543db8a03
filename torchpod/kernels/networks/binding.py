"""A model's layout together with the routines of its reaction and its closure."""

from collections.abc import Callable, Mapping

from ..caching import callback
from ..integrators.interface import WITH_PULL, WITH_RATE, Result, Runner
from ..layout import PLACES, BoundLayout, fill
from ..pointers import Floats
from . import evaluation
from .routine import Routine, shares
from .workspace import Network, Workspace

_FUNCTIONS = (
    ("apply_network", evaluation.apply, evaluation.APPLY),
    ("pull_network", evaluation.pull, evaluation.PULL),
    ("push_network", evaluation.push, evaluation.PUSH),
)


class WithRoutines:
    """`routines` has the keys "reaction" and "closure", or one of them, in the order of their `weights`."""

    def __init__(self, bound: BoundLayout, routines: Mapping[str, Routine], weights: Floats) -> None:
        model, self.bound = bound.record(WITH_RATE), bound
        known = {name: int(model[PLACES[name]]) for name in ("now", "mu", "member", "rows", "row_width")}
        known["modes"], self.cost = (
            int(model[PLACES["size"]]),
            int(model[PLACES["cost"]]) + sum(r.cost for r in routines.values()),
        )
        places = shares(list(routines.values()), known["row_width"])
        self.networks = {
            name: (Network(routine, weights[shared], {**known, "first": own.start}), shared)
            for (name, routine), (shared, own) in zip(routines.items(), places, strict=True)
        }

    def runner(self, functions: int, stages: Floats | None = None) -> Runner:
        """Each run has frames of its own, since runs share the threads.

        Kept `stages` lack those, so each pull evaluates its own. Small frames gain more from a whole step at once.
        """
        fields = {name: callback(function, signature) for name, function, signature in _FUNCTIONS[:functions]}
        model = fill(self.bound.record(functions).copy(), {**fields, "cost": self.cost})
        if stages is not None and not any(network.is_small for network, _ in self.networks.values()):
            fill(model, {"kept": stages, "kept_size": len(stages)})

        def run(kernel: Callable[[int], Result], weights_d: Floats | None = None) -> Result:
            own, spaces = model.copy(), []
            for name, (network, shared) in self.networks.items():
                spaces.append(
                    Workspace(
                        network, functions >= WITH_PULL, None if weights_d is None else weights_d[shared]
                    )
                )
                own[PLACES[name]] = spaces[-1].address
            result = kernel(own.ctypes.data)
            if weights_d is not None and functions == WITH_PULL:
                for space, (_, shared) in zip(spaces, self.networks.values(), strict=True):
                    weights_d[shared] = space.gradient()
            return result

        return run
