"""Outputs of both models, against polynomials that the elements hold exactly."""

import copy
import functools
import json
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchpod as tp
from tests import cases
from tests.cases import box, tensor, times
from torchpod.problems.outputs import from_plain, to_plain

OUTPUTS = {
    "mean": tp.Output("v"),
    "edge": tp.Output("u", over="left"),
    "hottest": tp.Output("u", kind="max"),
    "coldest": tp.Output("v", kind="min"),
    "sensor": tp.Output("u", at=0.37),
    "sum": tp.Output("v", weights=np.cos(np.arange(25))),
}
rom = functools.cache(cases.small_rom)


def halved(kind, degree, **more):
    mesh = box(kind, 2).with_subdomains({"near": lambda x: x[0] < 0.5})
    return tp.FullModel(tp.ReactionDiffusion(mesh, degree, diffusion={"u": 1}, **more))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", cases.MESHES)
def test_the_outputs_of_a_polynomial(kind, degree):
    fom = halved(kind, degree)
    x, dim = fom.nodes, fom.nodes.shape[1]
    outputs = {
        "mean": (tp.Output(), 1 / (degree + 1) + (dim - 1) / 2),
        "near": (tp.Output(over="near"), 0.5**degree / (degree + 1) + (dim - 1) / 2),
        "corner": (tp.Output(over="near", kind="max"), 0.5**degree + dim - 1),
        "left": (tp.Output(over="left", kind="max"), dim - 1),
        "right": (tp.Output(over="right", kind="min"), 1),
        "point": (tp.Output(at=[0.3] * dim), 0.3**degree + 0.3 * (dim - 1)),
    }
    state = (x[:, 0] ** degree + x[:, 1:].sum(dim=1))[None]
    found = fom.measure(tp.Trajectory([0.0], state), {name: o for name, (o, _) in outputs.items()})
    for name, (_, expected) in outputs.items():
        assert found[name].shape == (1,) and found[name].item() == pytest.approx(expected, abs=1e-12), name
    assert fom.probe([[0.3] * dim])(state).item() == pytest.approx(outputs["point"][1])


@pytest.mark.parametrize(
    ("kind", "symmetry"), [("quad", "cylindrical"), ("triangle", "cylindrical"), ("line", "spherical")]
)
def test_a_round_body_has_its_axis_among_the_nodes_and_its_volume_in_the_mean(kind, symmetry):
    fom, power = halved(kind, 2, symmetry=symmetry), 1 if symmetry == "cylindrical" else 2
    outputs = {"axis": tp.Output(over="near", kind="max"), "mean": tp.Output(over="near")}
    found = fom.measure(1 - fom.nodes[None, :, 0], outputs)
    assert found["axis"] == 1 and found["mean"].item() == pytest.approx(1 - (power + 1) / (power + 2) / 2)


def test_periodic_sides_are_one():
    fom = halved("quad", 2, periodic="x")
    outputs = {
        "left": tp.Output(at=(0, 0.3)),
        "right": tp.Output(at=(1, 0.3)),
        "near": tp.Output(over="near", kind="max"),
    }
    found = fom.measure((fom.nodes[:, 0] * (1 - fom.nodes[:, 0]) + fom.nodes[:, 1])[None], outputs)
    assert [value.item() for value in found.values()] == pytest.approx([0.3, 0.3, 1.25])


def test_a_reduced_model_measures_its_own_states(tmp_path):
    fom, runs = cases.small()
    rom().save(tmp_path / "rom.safetensors")
    rom().measure(runs[0], {"edge": OUTPUTS["edge"]})
    for model in (
        rom(),
        tp.load(tmp_path / "rom.safetensors"),
        rom().truncate(3),
        copy.deepcopy(rom()).float(),
    ):
        solution = model.solve(
            times(1, 4), {"a": [[0.9], [1.1]], "nu": [0.04, 0.05, 0.06]}, backend="torch", rtol=1e-3
        )
        found, expected = model.measure(solution, OUTPUTS), fom.measure(solution, OUTPUTS)
        assert all(value.shape == (4, 2, 3) for value in found.values())
        torch.testing.assert_close({n: v.double() for n, v in found.items()}, expected, rtol=1e-5, atol=1e-5)
    local = {name: output for name, output in OUTPUTS.items() if name != "mean"}
    torch.testing.assert_close(rom().measure(runs[0], local), fom.measure(runs[0], local))


def test_gradients_pass_through_the_walls_and_the_extremes():
    def measured(c, a):
        return torch.stack(list(rom().measure(c, OUTPUTS, mu={"a": a}).values()))

    c = torch.linspace(-1, 1, 16, dtype=torch.float64).view(2, 8).requires_grad_()
    with torch.inference_mode():
        measured(c.detach(), 1.0)
    assert torch.autograd.gradcheck(measured, (c, tensor(1.1, True)))
    torch.testing.assert_close(torch.func.vmap(measured, (0, None), 1)(c, 1.1), measured(c, 1.1))


def test_a_changed_basis_is_seen():
    model, outputs = copy.deepcopy(rom()), {"sensor": OUTPUTS["sensor"]}
    before = model.measure(torch.ones(8), outputs)["sensor"]
    model.basis.mul_(2)
    assert model.measure(torch.ones(8), outputs)["sensor"] == 2 * before


def test_an_output_is_plain_data():
    plain, arrays = to_plain(OUTPUTS)
    assert from_plain(json.loads(json.dumps(plain)), arrays) == OUTPUTS == pickle.loads(pickle.dumps(OUTPUTS))
    assert tp.Output("v", weights=sp.csr_matrix(np.cos(np.arange(25)))) == OUTPUTS["sum"]
    assert tp.Output("v", weights=np.ones(25)) != OUTPUTS["sum"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "names no species"),
        ({"species": "w"}, "species='w' is not known"),
        ({"species": "u", "over": "lft"}, "Did you mean 'left'"),
        ({"species": "u", "at": 2}, r"outputs\['y'\]: at = \[2.0\] lies outside"),
        ({"species": "u", "at": (0, 0)}, "1 coordinates"),
        ({"species": "u", "weights": [1, 2]}, "25 nodes"),
        ({"at": 0, "over": "left"}, "Keep one"),
        ({"at": 0, "kind": "max"}, "needs a region"),
        ({"kind": "maximum"}, "Did you mean 'max'"),
        ({"weights": np.ones((2, 25))}, "Give a vector"),
        ({"at": np.nan}, "NaN"),
    ],
)
def test_mistakes_are_named(arguments, message):
    fom, runs = cases.small()
    for model, solution in ((fom, runs[0]), (rom(), torch.zeros(8))):
        with pytest.raises(ValueError, match=message):
            model.measure(solution, {"y": tp.Output(**arguments)})
