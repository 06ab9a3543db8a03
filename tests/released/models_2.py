"""Small models that stand for what users of the second release have saved.

Run with that release (commit c5e6a60) on the path, `python -m tests.released.models_2` writes `data/format-2/`, for
the calls that it names or for all. The tests make the same calls today.
"""

import json
import sys
import warnings

import numpy as np
import safetensors.torch
import skfem
import torch

import torchpod as tp
from tests.released import models
from tests.released.models import CUBIC, TIMES, UNSEEN, Cubic, matrices, rod

DATA = models.DATA / "format-2"
RANGES = {"a": (0.8, 1.2)}


def layers(**equations):
    mesh = skfem.MeshLine1.init_tensor(np.linspace(0, 1, 7))
    mesh = mesh.with_subdomains({"core": lambda x: x[0] < 0.5, "shell": lambda x: x[0] > 0.5})
    given = {
        "diffusion": {"u": 0.1},
        "flux": {"right": {"u": "a*(1 - u)"}},
        "initial": {"u": "2 + cos(pi*x)"},
    }
    return tp.FullModel(tp.ReactionDiffusion(mesh, parameters={"a": 1.0}, **given | equations))


def reduced(fom, values=(0.8, 1.2), **options):
    return tp.reduce(fom, [fom.solve(TIMES, {"a": a}) for a in values], **options)


def switched():
    return [tp.Signal([0, 0.45], pair, kind="step") for pair in ([0.8, 1.2], [1.2, 0.8])]


def moving():
    """Each section has several formulas that are interpolated, and the transport several quadratures."""
    mesh = skfem.MeshLine1.init_tensor(np.linspace(0, 1, 19))
    mesh = mesh.with_subdomains({"core": lambda x: x[0] < 0.5, "shell": lambda x: x[0] > 0.5})
    problem = tp.ReactionDiffusion(
        mesh,
        degree=1,
        parameters={"a": 1.0},
        capacity={"u": "1 + a"},
        diffusion={"u": "0.2*exp(a*x)", "v": {"core": "0.1*(1 + v^2)", "shell": "0.1*exp(u/3)"}},
        reaction={"u": "exp(-8*(x - a*t)^2) - sin(2*a*x)*u", "v": "1e-3*cos(5*a*x*t) + u - v/(1 + a*x)"},
        flux={"right": {"u": "-u"}},
        initial={"u": "cos(2*a*x)", "v": "exp(-a*x)"},
    )
    return tp.FullModel(problem)


def walls():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 3), np.linspace(0, 1, 18))
    values = {"left": {"u": "sin(3*a*y*t)"}, "right": {"u": "1 - exp(-a*t*y)"}}
    return tp.FullModel(tp.ReactionDiffusion(mesh, 1, {"a": 1.0}, {"u": 0.3}, dirichlet=values))


CALLS = {
    "capacity": lambda: reduced(layers(capacity={"u": {"core": "a", "shell": 3}}, symmetry="cylindrical")),
    "transport": lambda: reduced(layers(diffusion={"u": "0.05*a*(1 + u^2)"}, velocity={"u": ["0.1*u"]})),
    "two-species": lambda: reduced(
        layers(diffusion={"u": 0.1, "v": 0.2}, reaction={"u": "-a*u*v", "v": "exp(-u) - v"}), modes=6
    ),
    "signals": lambda: reduced(rod(CUBIC), switched()),
    "module": lambda: reduced(rod(Cubic((1.0, 0.7))), modes=4, points=5),
    "estimate": lambda: reduced(rod(CUBIC), modes=3, estimate=True),
    "greedy": lambda: tp.greedy(rod(CUBIC), TIMES, RANGES, tol=1e-2),
    "greedy-linear": lambda: tp.greedy(layers(), TIMES, RANGES),
    "greedy-matrices": lambda: tp.greedy(matrices(), TIMES, RANGES, tol=1e-2),
    "greedy-moving": lambda: tp.greedy(moving(), TIMES, RANGES, tol=3e-2),
    "greedy-walls": lambda: tp.greedy(walls(), TIMES, RANGES, tol=3e-2),
    "estimate-moving": lambda: reduced(moving(), snapshots="balanced", tol=3e-2, estimate=True),
}
WITH_ESTIMATE = [name for name in CALLS if name.startswith(("estimate", "greedy"))]


def build(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these models are too small to be good
        return CALLS[name]()


def results(rom, name):
    found = models.results(rom)
    out = rom.solve(TIMES[::2], UNSEEN, rtol=1e-10)
    if "matrices" not in name:
        found |= {"mean": rom.mean(out, over="right"), "probe": rom.probe([[0.3] * rom.nodes.shape[1]])(out)}
    if name in WITH_ESTIMATE:
        found["estimate"] = rom.estimate(out)
    return {key: value.detach().contiguous() for key, value in found.items()}


if __name__ == "__main__":
    for name in sys.argv[1:] or CALLS:
        rom = build(name)
        rom.save(DATA / f"{name}.safetensors")
        torch.save(rom.state_dict(), DATA / f"{name}.state.pt")
        safetensors.torch.save_file(results(rom, name), DATA / f"{name}.results.safetensors")
    lines = [
        f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in models.signatures().items()
    ]
    (DATA / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
