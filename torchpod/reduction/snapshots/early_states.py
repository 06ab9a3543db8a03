"""States between a run's first two times.

After a sudden start, such as a cold body at a hot wall, the solution passes through thin layers that no output
shows. A reduced solve must pass through them too, and keeps the error that it makes there.
"""

import numpy as np
from torch import Tensor

from ...errors import SolverError
from ..headers import spanning
from ..pod.decomposition import IncrementalPOD
from .passes import Pass, RunStore
from .plan import Plan

# Of the first interval. A diffusion layer grows by 1.7 from one to the next.
_SHARES = 3.0 ** np.arange(-12, 0)
_RTOL = 1e-5  # the states only lend directions to a basis
_RUNS = 4  # that are solved again, where there are more

EarlyStates = dict[int, tuple[np.ndarray, Tensor]]  # a run's position to times and states


class _FirstInterval(Pass[tuple[np.ndarray, Tensor] | None]):
    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> tuple[np.ndarray, Tensor] | None:
        header = self.plan.headers[position]
        if header.orbit or len(header.t) == 1:
            return None
        t = np.unique(header.t[0] + np.append(0, _SHARES) * (header.t[1] - header.t[0]))
        try:
            return t[1:], self.plan.fom.solve(t, header.mu, states[0], rtol=_RTOL).states[1:]
        except (SolverError, ValueError):  # the run is of other equations, which the diagnosis will tell
            return None


def early_states(plan: Plan, runs: RunStore) -> EarlyStates:
    found = runs.gather(_FirstInterval(plan, spanning(plan.headers, _RUNS))).results
    return {position: early for position, early in found.items() if early is not None}
