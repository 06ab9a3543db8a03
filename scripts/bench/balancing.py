"""Forty states for a steel plate with seven inputs and six outputs, beside pyMOR's balanced truncation."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass, unit_load

import torchpod as tp

from .measure import Row, Setup, timed

set_log_levels({"pymor": "WARNING"})

ORDER, SLACK = 40, 1.5
INPUTS = [f"q{k}" for k in range(1, 8)]
SENSORS = np.array([[0.01, 0.05, 0.09, 0.03, 0.07, 0.05], [0.01, 0.005, 0.02, 0.09, 0.095, 0.05]])
TIMES = np.append(0, np.geomspace(0.1, 1e4, 26))
OMEGA = np.geomspace(1e-5, 10, 13)  # rad/s
ORDERING = "MMD_AT_PLUS_A"  # SuperLU's fastest for a symmetric pattern


class Plate:
    """E x' = -K x + B u and y = C x. It is 10 cm square, and its edge is cooled, and heated in seven parts."""

    def __init__(self, nodes: int) -> None:
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 0.1, int(np.ceil(nodes**0.5)))] * 2)
        element, edge = skfem.ElementTriP1(), mesh.boundary_facets()
        basis, (x, y) = skfem.Basis(mesh, element), mesh.p[:, mesh.facets[:, edge]].mean(axis=1) - 0.05
        parts = np.array_split(edge[np.argsort(np.arctan2(y, x))], len(INPUTS))
        self.E = sp.csc_matrix(3.9e6 * mass.assemble(basis))
        self.K = sp.csc_matrix(26 * laplace.assemble(basis) + 70 * mass.assemble(basis.boundary()))
        self.B = np.column_stack([unit_load.assemble(basis.boundary(part)) for part in parts])
        self.C = basis.probes(SENSORS).toarray()
        factors = (splu(1j * omega * self.E + self.K, ORDERING) for omega in OMEGA)
        self.response = np.array([self.C @ factor.solve(self.B + 0j) for factor in factors])

    def error(self, response: np.ndarray) -> float:
        """In the spectral norm, the greatest over the frequencies, over that of the response."""
        miss, size = (
            np.linalg.norm(h, 2, axis=(1, 2)).max() for h in (response - self.response, self.response)
        )
        return float(miss / size)

    def with_torchpod(self, tol: float) -> np.ndarray:
        loads: dict[float | str, Any] = dict(zip(INPUTS, self.B.T, strict=True))
        outputs = {f"y{k}": tp.Output(weights=weights) for k, weights in enumerate(self.C, 1)}
        fom = tp.FullModel.from_matrices(
            self.E, self.K, parameters=dict.fromkeys(INPUTS, 0.0), loads={"u": loads}
        )
        rom = tp.greedy(
            fom, TIMES, dict.fromkeys(INPUTS, (-1e4, 1e4)), tol=tol, signals=INPUTS, outputs=outputs
        )
        system = rom.linearize(INPUTS, outputs)
        return system.truncate(min(ORDER, rom.dimension)).frequency_response(OMEGA).numpy()

    def with_pymor(self, tol: float) -> np.ndarray:
        adi = ADILyapunovSolver(adi_tol=tol, shifted_system_solver=ScipySpSolveSolver(permc_spec=ORDERING))
        solvers = MatrixEquationSolvers(lyapunov_lr=adi)
        fom = LTIModel.from_matrices(-self.K, self.B, self.C, E=self.E, matrix_equation_solvers=solvers)
        return BTReductor(fom).reduce(ORDER).transfer_function.freq_resp(OMEGA)

    def row(self, who: str, reduce: Callable[[float], np.ndarray], tol: float) -> Row:
        response, taken = timed(functools.partial(reduce, tol))
        work = f"{len(self.B):,} nodes, order {ORDER}"
        return {
            "work": work,
            "who": who,
            "setting": f"tol {tol:.0e}",
            "seconds": taken,
            "error": self.error(response),
        }


def plate(setup: Setup) -> Iterator[Row]:
    """pyMOR's default sets the error. Each then takes its loosest tolerance that stays within `SLACK` of it."""
    Plate(100).with_torchpod(0.1)  # loads the compiled code
    problem = Plate(setup.training_nodes or 20_000)
    default = problem.row("pyMOR, its default", problem.with_pymor, 1e-10)

    def loosest(who: str, reduce: Callable[[float], np.ndarray], tolerances: tuple[float, ...]) -> Row:
        for tol in tolerances:
            if float((row := problem.row(who, reduce, tol))["error"]) <= SLACK * float(default["error"]):
                break
        return row

    yield (ours := loosest("torchpod", problem.with_torchpod, (1e-2, 1e-3, 1e-4)))
    for row in (default, loosest("pyMOR", problem.with_pymor, (1e-2, 1e-3, 1e-4, 1e-6, 1e-8))):
        yield row | {"ratio": float(row["seconds"]) / float(ours["seconds"]), "target": 3}
