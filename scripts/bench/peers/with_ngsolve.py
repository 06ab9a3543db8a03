"""The power module's linear transient in NGSolve: an L-stable Runge-Kutta method, and its sparse Cholesky."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import skfem
from scipy.interpolate import CubicSpline

from .. import module

_TWO, _THREE = 1 - math.sqrt(0.5), 0.43586652150845900
# Alexander's singly diagonally implicit methods. The last stage is the new state.
TABLEAUS = {
    2: [[_TWO], [1 - _TWO, _TWO]],
    3: [
        [_THREE],
        [(1 - _THREE) / 2, _THREE],
        [(-6 * _THREE**2 + 16 * _THREE - 1) / 4, (6 * _THREE**2 - 20 * _THREE + 5) / 4, _THREE],
    ],
}
_SOLVES_PER_FACTOR = 50

Vectors = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Plan:
    """Steps begin at `first`, and grow by `ratio` once `lead` of the longer ones have passed."""

    order: int
    first: float
    ratio: float
    lead: float

    def steps(self) -> list[float]:
        t, h, steps = 0.0, self.first, []
        while t < module.TIMES[-1]:
            h *= self.ratio if t >= self.lead * self.ratio * h else 1
            steps.append(h)
            t += h
        return steps

    def __str__(self) -> str:
        return f"SDIRK{self.order}, {len(self.steps())} steps of {len(set(self.steps()))} sizes"

    def cost(self) -> float:
        return _SOLVES_PER_FACTOR * len(set(self.steps())) + self.order * len(self.steps())

    def rises(self, load: np.ndarray, stiffness: Vectors, factor: Callable[[float], Vectors]) -> np.ndarray:
        """Of M x' + A x = `load` from zero, at the module's times. `factor(c)` solves with M + c A."""
        tableau, states, steps = TABLEAUS[self.order], [0 * load], self.steps()
        for h, block in itertools.groupby(steps):
            solve = factor(h * tableau[0][0])
            for _ in block:
                slopes: list[np.ndarray] = []
                for row in tableau:
                    known = states[-1] + h * sum(a * k for a, k in zip(row, slopes, strict=False))
                    slopes.append(solve(load - stiffness(known)))
                states.append(known + h * tableau[0][0] * slopes[-1])
        return CubicSpline(np.cumsum([0, *steps]), np.eye(len(states)))(module.TIMES) @ np.array(states)


def cheapest_plan(mass: np.ndarray, stiffness: np.ndarray, load: np.ndarray, error: float) -> Plan:
    """That stays within `error` for these matrices of a coarse mesh. It is tuning that no user could afford."""
    rates, modes = scipy.linalg.eigh(stiffness, mass)
    load = modes.T @ load
    exact = -np.expm1(-np.outer(module.TIMES, rates)) * load / rates
    grid = (
        TABLEAUS,
        np.geomspace(2.5e-5, 1.6e-3, 13),
        (4, 6, 9, 14, 20, 30, 50),
        (0.5, 0.7, 1, 1.4, 2, 3, 4, 6),
    )
    for plan in sorted(itertools.starmap(Plan, itertools.product(*grid)), key=Plan.cost):
        found = plan.rises(load, rates.__mul__, lambda c: (1 / (1 + c * rates)).__mul__)
        if all(abs((found - exact) @ part.T).max() <= error for part in (modes[::40], modes)):
            return plan
    raise ValueError(f"No plan reaches {error} K.")


def transient(mesh: skfem.MeshHex, plan: Plan, threads: int) -> Callable[[], np.ndarray]:
    """A function that assembles and solves, and gives `(times, vertices)`. Making the mesh is not part of it."""
    import ngsolve as ng
    from netgen import meshing

    ng.SetNumThreads(threads)
    built = meshing.Mesh(dim=3)
    built.AddPoints(np.ascontiguousarray(mesh.p.T))
    for name in module.MATERIALS:
        cells = _around(mesh, mesh.t[:, mesh.subdomains[name]])
        built.AddElements(dim=3, index=built.AddRegion(name, dim=3), data=cells, base=0)
    cooled = _around(mesh, mesh.facets[:, mesh.boundaries["cooled"]])
    built.AddElements(dim=2, index=built.AddRegion("cooled", dim=2), data=cooled, base=0)
    grid = ng.Mesh(built)

    def run() -> np.ndarray:
        with ng.TaskManager():
            space = ng.H1(grid, order=1)
            u, v = space.TnT()
            k, c = (grid.MaterialCF({name: m[i] for name, m in module.MATERIALS.items()}) for i in (0, 1))
            powers = zip(module.CHIPS, module.POWERS, strict=True)
            heat = grid.MaterialCF({chip: module.PARAMETERS[p] / module.CHIP_VOLUME for chip, p in powers})
            form = k * ng.grad(u) * ng.grad(v) * ng.dx + module.PARAMETERS["h"] * u * v * ng.ds("cooled")
            a = ng.BilinearForm(form, symmetric=True).Assemble().mat
            m = ng.BilinearForm(c * u * v * ng.dx, symmetric=True).Assemble().mat
            load = ng.LinearForm(heat * v * ng.dx).Assemble().vec
            shifted, inverse, x, y = m.CreateMatrix(), None, load.CreateVector(), load.CreateVector()

            def applied(matrix: ng.BaseMatrix) -> Vectors:
                def apply(values: np.ndarray) -> np.ndarray:
                    x.FV().NumPy()[:] = values
                    y.data = matrix * x
                    return y.FV().NumPy().copy()

                return apply

            def factor(shift: float) -> Vectors:
                nonlocal inverse
                shifted.AsVector().data = m.AsVector() + float(shift) * a.AsVector()
                if inverse is None:
                    inverse = shifted.Inverse(inverse="sparsecholesky")
                else:
                    inverse.Update()  # keeps the ordering
                return applied(inverse)

            return module.COOLANT + plan.rises(load.FV().NumPy().copy(), applied(a), factor)

    return run


def _around(mesh: skfem.MeshHex, corners: np.ndarray) -> np.ndarray:
    """Of boxes or level rectangles `(corners, cells)`, in Netgen's order: around the bottom, then around the top."""
    x, y, z = (p > p.mean(axis=0) + 1e-9 for p in mesh.p[:, corners])
    order = np.argsort(4 * z + np.where(x, 3 - y, y.astype(int)), axis=0)
    return np.ascontiguousarray(np.take_along_axis(corners, order, axis=0).T, dtype=np.int32)
