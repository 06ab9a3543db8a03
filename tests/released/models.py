"""Small models that stand for what users of the first release have saved.

Run with that release (commit 81a14cb) on the path, this writes `data/`. The tests make the same calls today.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import safetensors.torch
import scipy.sparse
import skfem
import torch
from torch import nn

import torchpod as tp

DATA = Path(__file__).parent / "data"
TIMES = np.linspace(0, 1, 11)
UNSEEN = {"a": 1.1}


class Cubic(nn.Module):
    def __init__(self, weights=(0.0, 0.0)):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor(weights, dtype=torch.float64))

    def forward(self, u, x, t, mu):
        return self.weights[0] * u - self.weights[1] * mu["a"][..., None] * u**3


def rod(reaction=None, wall="a", length=1.0, diffusion="0.1*a", initial="a + sin(pi*x/2)"):
    return tp.FullModel(
        tp.ReactionDiffusion(
            skfem.MeshLine1.init_tensor(np.linspace(0, length, 7)),
            parameters={"a": 1.0},
            diffusion={"u": diffusion},
            reaction=reaction,
            dirichlet={"left": {"u": wall}},
            initial={"u": initial},
        )
    )


def matrices():
    stiffness = scipy.sparse.diags([-6.0, 12.0, -6.0], [-1, 0, 1], shape=(7, 7)).tolil()
    stiffness[0, 0] = stiffness[6, 6] = 6.0
    return tp.FullModel.from_matrices(
        scipy.sparse.identity(7) / 6,
        stiffness.tocsr(),
        nodes=np.linspace(0, 1, 7)[:, None],
        parameters={"a": 1.0},
        diffusion={"u": "0.1*a"},
        reaction={"u": "u - u^3"},
        initial={"u": "x + cos(pi*x)"},
    )


CUBIC = {"u": "u - u^3"}
STANDARD = {"snapshots": "standard", "modes": 4}
CALLS = {
    "deim": (lambda: rod(CUBIC), {**STANDARD, "points": 5}),
    "tensor": (lambda: rod(CUBIC), {"snapshots": "dq", "modes": 4, "nonlinearity": "tensor"}),
    "moving-lift": (lambda: rod(CUBIC, wall="a + sin(3*t)"), {**STANDARD, "points": 5}),
    "module": (lambda: rod(Cubic((1.0, 0.7))), {**STANDARD, "points": 5}),
    "matrices": (matrices, {**STANDARD, "points": 4}),
    # With `snapshots` left out: one that follows its runs, and one that loses its level on a small domain.
    "default": (lambda: rod(CUBIC), {}),
    "default-poor": (lambda: rod(None, "0", 1e-5, "1e-11*a", "25000"), {"modes": 2}),
}


def build(name):
    make, options = CALLS[name]
    fom = make()
    return tp.reduce(fom, [fom.solve(TIMES, {"a": a}) for a in (0.8, 1.2)], **options)


def results(rom):
    a = torch.tensor(UNSEEN["a"], dtype=torch.float64, requires_grad=True)
    out = rom.solve(TIMES[::2], {"a": a}, rtol=1e-10)
    (slope,) = torch.autograd.grad(out.states.sum(), a)
    rate = rom(0.3, out.coefficients[1], UNSEEN)
    found = {"coefficients": out.coefficients, "states": out.states, "slope": slope, "rate": rate}
    return {name: value.detach().contiguous() for name, value in found.items()}


def signatures():
    """Each public call's arguments, as (name, kind, default)."""
    calls = {name: getattr(tp, name) for name in tp.__all__ if name not in ("problems", "SolverError")}
    calls |= {f"problems.{name}": getattr(tp.problems, name) for name in ("brusselator",)}
    for owner, value in list(calls.items()):
        members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
        calls |= {f"{owner}.{name}": f for name, f in members if name in vars(value) and name[0] != "_"}
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(call).parameters.values()]
        for name, call in calls.items()
    }


if __name__ == "__main__":
    for name in CALLS:
        rom = build(name)
        rom.save(DATA / f"{name}.safetensors")
        torch.save(rom.state_dict(), DATA / f"{name}.state.pt")
        safetensors.torch.save_file(results(rom), DATA / f"{name}.results.safetensors")
    lines = [f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in signatures().items()]
    (DATA / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
