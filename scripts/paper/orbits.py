"""The paper's orbits and the errors against them."""

import hashlib
import os
import tempfile
from pathlib import Path
from typing import NotRequired, TypedDict

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

import torchpod as tp
from torchpod.cache import cache_folder
from torchpod.reduction.basis.paper import shared_bases
from torchpod.reduction.options import Options
from torchpod.reduction.snapshots.passes import LocalRuns
from torchpod.reduction.snapshots.plan import Plan

Curves = dict[str, Tensor]  # "projection H1", "model L2" and so on, each over time


class SnapshotSet(TypedDict):
    """Arguments of `reduce`. The set is always named: left out, it could become one that the paper does not use."""

    snapshots: str
    parameter_scale: NotRequired[float]


class Orbits:
    """An orbit's start and period are cached. Its states are large, and one solve gives them again."""

    def __init__(self, cells: int, device: str, dim: int = 2, nu: float = 0.002) -> None:
        self.fom = tp.FullModel(tp.problems.brusselator(cells, dim=dim, nu=nu), device)
        package = Path(tp.__file__).parent
        solver = [
            path
            for part in ("problems", "full", "integrate")
            for path in sorted(package.glob(f"{part}/**/*.py"))
        ]
        source = hashlib.sha256(b"".join(path.read_bytes() for path in solver)).hexdigest()[:12]
        self.folder = cache_folder() / "paper" / f"{source}-{dim}d-{cells}-{nu}"

    def start(self, beta: float) -> dict[str, Tensor]:
        path = self.folder / f"{beta}.safetensors"
        try:
            return load_file(path)
        except (OSError, SafetensorError):
            orbit = self.fom.periodic_orbit({"beta": beta}, steps=1, progress=True)
        start = {"state": orbit.states[0].cpu().clone(), "period": orbit.t[-1].cpu().clone()}
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            save_file(start, Path(scratch, "start"))
            os.replace(Path(scratch, "start"), path)
        return start

    def __call__(self, beta: float, steps: int) -> tp.Trajectory:
        start = self.start(beta)
        t = torch.linspace(0, float(start["period"]), steps + 1, dtype=torch.float64)
        return self.fom.solve(t, {"beta": beta}, start["state"], progress=True)

    def singular_values(self, runs: list[tp.Trajectory], options: SnapshotSet, product: str = "H1") -> Tensor:
        """They depend on the mesh and the boundary values alone, so the reaction is left out, and no model is built."""
        problem = self.fom.problem
        assert problem is not None
        sides = ("right", "top")[: self.fom.nodes.shape[1]]
        linear = tp.ReactionDiffusion(
            problem.mesh,
            parameters=problem.parameters,
            diffusion={"u": "nu", "v": "nu"},
            dirichlet={side: {"u": "alpha", "v": "beta/alpha"} for side in sides},
        )
        plan = Plan(tp.FullModel(linear, self.fom.nodes.device), runs, Options(product=product, **options))
        values = shared_bases(plan, LocalRuns(runs, False))[0].singular_values
        return values[values > 0].cpu()


class Reference:
    """An orbit at the paper's 2049 times."""

    def __init__(self, orbits: Orbits, beta: float) -> None:
        self.fom, self.run = orbits.fom, orbits(beta, 2048)
        self.norms = {norm: self.fom.norm(self.run.states, norm) for norm in ("H1", "L2")}

    def errors(self, rom: tp.ReducedModel, kinds: tuple[str, ...] = ("projection", "model")) -> Curves:
        """Relative errors. "difference" is the model's less the projection's."""
        run = self.run
        best = rom.project(run.states, run.mu)
        solved = rom.solve(run.t, run.mu, best[0]).coefficients
        parts: dict[str, list[Tensor]] = {f"{kind} {norm}": [] for kind in kinds for norm in self.norms}
        for states, *coefficients in zip(run.states.split(64), best.split(64), solved.split(64), strict=True):
            projection, model = (rom.reconstruct(c, run.mu) for c in coefficients)
            pairs = {
                "projection": (projection, states),
                "model": (model, states),
                "difference": (model, projection),
            }
            for kind in kinds:
                error = torch.sub(*pairs[kind])
                for norm in self.norms:
                    parts[f"{kind} {norm}"].append(self.fom.norm(error, norm))
        return {name: (torch.cat(part) / self.norms[name[-2:]]).cpu() for name, part in parts.items()}
