"""`torchpod solve`, mostly on a problem whose solution every mesh holds exactly."""

import csv
import xml.etree.ElementTree as ET

import meshio
import numpy as np
import pytest
import skfem
import torch
from PIL import Image, ImageSequence

import torchpod as tp
from torchpod.cli import main
from torchpod.report.export import sweep
from torchpod.report.sections import section

TICKS = np.linspace(-1, 1, 4)
MESHES = {
    "line": (skfem.MeshLine1, 1),
    "triangle": (skfem.MeshTri, 2),
    "quad": (skfem.MeshQuad, 2),
    "tetra": (skfem.MeshTet, 3),
    "hexahedron": (skfem.MeshHex, 3),
}
TIMES = np.linspace(1, 3, 9)


def exact(points, t, k=1.0, a=1.0):
    """The species u and _θ at `points` (points, dim)."""
    u = a * (4 + np.atleast_2d(points) @ [1, 0.5, 0.25][: np.shape(points)[-1]]) * np.exp(-k * (t - 1))
    return np.stack([u, np.full_like(u, 2 + (t - 1))])


def saved(path, fom, mus, t=TIMES, initial=None):
    runs = [fom.solve(t, mu, initial, rtol=1e-6) for mu in mus]
    tp.reduce(fom, runs, tol=1e-9, snapshots="standard", product="L2").save(path)
    return path


def decay(kind, **more):
    mesh, dim = MESHES[kind]
    slope = " + ".join(["x", "y/2", "z/4"][:dim])
    equations = {
        "parameters": {"k": 1.0, "a": 1.0},
        "diffusion": {"u": 0, "_θ": 0},
        "reaction": {"u": "-k*u", "_θ": 1},
        "initial": {"u": f"a*(4 + {slope})", "_θ": 2},
    }
    return tp.FullModel(tp.ReactionDiffusion(mesh.init_tensor(*[TICKS] * dim), **equations | more))


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    return {kind: saved(folder / kind, decay(kind), [{"k": 0.5}, {"k": 2, "a": 3}]) for kind in MESHES}


@pytest.fixture(scope="module")
def oscillator(tmp_path_factory):
    """The ellipse u^2 + 4 v^2 = r, with the period 2 pi / w, from matrices."""
    fom = tp.FullModel.from_matrices(
        np.eye(2),
        np.array([[1.0, -1], [-1, 1]]),
        parameters={"r": 1.0, "w": 1.0},
        diffusion={"u": 0, "v": 0},
        reaction={"u": "u*(r - u^2 - 4*v^2) - 2*w*v", "v": "v*(r - u^2 - 4*v^2) + w*u/2"},
        initial={"u": 1},
    )
    mus = [{"r": -1, "w": 1}, {"r": 1, "w": 1}, {"r": 4, "w": 2}]
    return saved(tmp_path_factory.mktemp("models") / "oscillator", fom, mus, np.linspace(0, 7, 30))


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(model, options="", *more, status=0):
        found = main(["solve", str(model), *options.split(), *more])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float)


def read_xdmf(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        return *reader.read_points_cells(), [reader.read_data(k)[:2] for k in range(reader.num_steps)]


def read_pvd(path):
    entries = list(ET.parse(path).iter("DataSet"))
    meshes = [meshio.read(path.parent / entry.get("file")) for entry in entries]
    steps = [(float(e.get("timestep")), mesh.point_data) for e, mesh in zip(entries, meshes, strict=True)]
    return meshes[0].points, meshes[0].cells, steps


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_with_no_options_it_sums_up_the_interval_of_the_runs(models, solve, tmp_path):
    printed = solve(models["triangle"])
    assert "from the initial state at t = 1 to 3" in printed.out and "k = 1, a = 1" in printed.out
    row = next(line.split() for line in printed.out.splitlines() if "mean(u)" in line)
    np.testing.assert_allclose(np.array(row[1:], dtype=float), 4 * np.exp([0, -2, -2, 0]), rtol=1e-6)
    assert not printed.err and not contents(tmp_path)


def test_a_long_summary_says_what_it_leaves_out(models, solve):
    lines = solve(models["line"], "--set k=0.5:2:100").out.splitlines()
    assert "20 of the 100" in lines[-1] and lines[-2].split()[0] == "2"


def test_a_sweep_gives_every_combination_at_the_probes(models, solve):
    options = "--set k=0.5:1.5:3,2 --set a=1,3 --probe -0.5,0.25 --probe 1,1 --steps 4 --time 2"
    solve(models["quad"], f"{options} --out p.csv --out p.npz")
    header, rows = read_csv("p.csv")
    assert header == ["k", "a", "t", "u(-0.5 0.25)", "u(1 1)", "_θ(-0.5 0.25)", "_θ(1 1)"]
    t, points = np.linspace(1, 2, 5), [[-0.5, 0.25], [1, 1]]
    mus = [(k, a) for k in (0.5, 1, 1.5, 2) for a in (1, 3)]
    np.testing.assert_allclose(rows, [[*mu, s, *exact(points, s, *mu).flat] for mu in mus for s in t], 1e-6)
    with np.load("p.npz") as data:
        np.testing.assert_allclose(data["probes"], [[exact(points, s, *mu) for mu in mus] for s in t], 1e-6)
        np.testing.assert_allclose(
            data["means"], [[exact([0, 0], s, *mu)[:, 0] for mu in mus] for s in t], 1e-6
        )
        assert list(zip(data["mu.k"], data["mu.a"], strict=True)) == mus and data["t"].tolist() == t.tolist()
        assert data["species"].tolist() == ["u", "_θ"] and data["points"].tolist() == points


def test_one_value_has_no_member_axis_and_a_start_can_be_set(models, solve):
    solve(models["line"], "--time -1:0 --steps 2 --probe 0.5 --out p.npz")
    with np.load("p.npz") as data:
        np.testing.assert_allclose(data["probes"], [exact([0.5], t) for t in (1, 1.5, 2)], 1e-6)
        assert data["t"].tolist() == [-1, -0.5, 0] and data["mu.k"].shape == ()


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize(("suffix", "read"), [(".xdmf", read_xdmf), (".pvd", read_pvd)])
def test_fields_read_back(models, solve, tmp_path, kind, suffix, read):
    path = tmp_path / f"R&D <é>{suffix}"
    solve(models[kind], "--set k=2 --steps 2 --out", str(path))
    (points, (block,), steps), dim = read(path), MESHES[kind][1]
    assert block.type == kind and [t for t, _ in steps] == [1, 2, 3]
    for t, fields in steps:
        np.testing.assert_allclose([fields["u"], fields["_θ"]], exact(points, t, k=2), rtol=1e-6)
    if dim > 1:
        ends = {"quad": [1, 3], "hexahedron": [1, 3, 4]}.get(kind, list(range(1, dim + 1)))
        sizes = np.linalg.det((points[block.data[:, ends]] - points[block.data[:, :1]])[..., :dim])
        assert sizes.min() > 0
        assert sizes.sum() / {"triangle": 2, "tetra": 6}.get(kind, 1) == pytest.approx(2**dim)
    assert tp.read_snapshots(path, variable="_θ")[:, 0].tolist() == pytest.approx([2, 3, 4])


def test_fields_of_a_sweep_are_named_by_their_values(models, solve, tmp_path):
    solve(models["line"], "--set k=0.6:0.9:4 --set a=2 --steps 1 --out f.xdmf")
    for k in (0.6, 0.7, 0.8, 0.9):
        points, _, steps = read_xdmf(tmp_path / f"f_k={k}.xdmf")
        np.testing.assert_allclose(steps[1][1]["u"], exact(points, 3, k, 2)[0], rtol=1e-6)


def test_periodic_sides_and_moving_boundary_values_are_in_the_output(solve, tmp_path):
    moving = {"dirichlet": {"all": {"u": "y + k*t"}}, "initial": {"u": "y + k*t"}, "periodic": ("x",)}
    fom = decay("triangle", diffusion={"u": 1}, reaction={"u": "k"}, **moving)
    runs = [fom.solve(TIMES, {"k": k}, 1.5 * fom.solve([1.0], {"k": k}).states[0]) for k in (1, 2)]
    runs += [fom.solve(TIMES, {"k": k}) for k in (1.1, 1.9)]
    tp.reduce(fom, runs, tol=1e-8, snapshots="standard").save("moving")
    solve("moving", "--set k=1,2 --steps 2 --probe 1,0.5 --out f.pvd --out p.csv")
    points, _, steps = read_pvd(tmp_path / "f_k=2.pvd")
    assert len(points) == 49 > len(fom.nodes)
    np.testing.assert_allclose(steps[2][1]["u"], points[:, 1] + 6, rtol=1e-6)
    k, _, t, u = read_csv("p.csv")[1].T
    np.testing.assert_allclose(u, 0.5 + k * t, rtol=1e-6)


def test_a_shorter_series_leaves_no_old_steps_and_other_files_alone(models, solve, tmp_path):
    solve(models["line"], "--steps 4 --out f.pvd")
    for name in ("f.pvd.steps/notes.txt", "f.h5"):
        (tmp_path / name).write_text("mine")
    solve(models["line"], "--steps 1 --out f.pvd --out f.xdmf")
    assert len(list(tmp_path.rglob("*.vtu"))) == 2
    assert (tmp_path / "f.pvd.steps/notes.txt").read_text() == (tmp_path / "f.h5").read_text() == "mine"


@pytest.mark.parametrize("name", ["f.xdmf", "f.pvd", "f.npy", "f.gif"])
def test_states_come_a_few_at_a_time_and_an_interruption_loses_nothing(
    models, solve, tmp_path, monkeypatch, name
):
    solve(models["line"], f"--steps 2 --out {name}")
    before, reconstruct, lengths = contents(tmp_path), tp.ReducedModel.reconstruct, []

    def interrupted(rom, c, mu, t):
        if lengths or len(c) == 2:  # the check of the initial state comes first
            lengths.append(len(c))
        if len(lengths) == 4:
            raise KeyboardInterrupt
        return reconstruct(rom, c, mu, t)

    monkeypatch.setattr(sweep, "_ENTRIES", 2 * 2 * 7)
    monkeypatch.setattr(tp.ReducedModel, "reconstruct", interrupted)
    solve(models["line"], f"--set k=2 --steps 20 --out {name}", status=130)
    assert lengths == [2] * 4 and contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["line", "quad", "tetra"])
def test_an_animation_has_a_frame_for_each_time(models, solve, kind):
    solve(models[kind], "--steps 3 --out a.gif")
    with Image.open("a.gif") as gif:
        assert gif.info["loop"] == 0
        panels = [np.array(frame.convert("RGB"), dtype=int)[50:] for frame in ImageSequence.Iterator(gif)]
    assert len(panels) == 4
    assert all((abs(a - b) > 30).sum() > 500 for a, b in zip(panels, panels[1:], strict=False))


@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
def test_a_section_covers_the_box_once_and_is_exact_for_linear_fields(models, kind):
    rom = tp.load(models[kind])
    cut = section(rom.grid)
    areas = abs(np.linalg.det(cut.points[cut.triangles[:, 1:]] - cut.points[cut.triangles[:, :1]])) / 2
    assert areas.sum() == pytest.approx(4)
    points = np.pad(cut.points, ((0, 0), (0, 1)), constant_values=cut.height or 0)
    np.testing.assert_allclose(cut.values(exact(rom.nodes.numpy(), 1)[0]), exact(points, 1)[0])


def test_orbits_have_their_own_periods(oscillator, solve):
    printed = solve(
        oscillator, "--orbit --set r=4 --set w=1,2 --steps 8 --probe node:1 --out o.npz --out o.csv"
    )
    assert "6.28318" in printed.out and "3.14159" in printed.out
    with np.load("o.npz") as data:
        np.testing.assert_allclose(data["period"], [2 * np.pi, np.pi], rtol=1e-6)
        np.testing.assert_allclose(data["probes"][..., 0] ** 2 @ [1, 4], np.full((9, 2), 4), rtol=1e-6)
        assert read_csv("o.csv")[1][:, 2].tolist() == data["t"].T.ravel().tolist()


def test_a_model_from_matrices_gives_nodal_values_and_says_what_it_lacks(oscillator, solve):
    solve(oscillator, "--steps 7 --out states.npy")
    t = np.arange(8.0)
    np.testing.assert_allclose(np.load("states.npy"), np.stack([[np.cos(t), np.sin(t) / 2]] * 2).T, atol=1e-6)
    assert "has no mesh. Use '.npy'" in solve(oscillator, "--out f.xdmf", status=2).err
    assert "node:0 to node:1" in solve(oscillator, "--probe 0.5", status=2).err


def test_a_failed_solve_names_its_values_and_writes_nothing(oscillator, solve, tmp_path):
    assert "'r': -1.0" in solve(oscillator, "--orbit --set r=1,-1 --out o.csv", status=1).err
    assert not contents(tmp_path)
    fom = decay("line", reaction={"u": "k*u^2"}, initial={"u": 1})
    message = solve(saved("growth", fom, [{"k": 0.1}, {"k": 0.2}]), "--set k=0.1,5,6", status=1).err
    assert "2 of 3 solves failed" in message and "'k': 5.0" in message and "outside [0.1, 0.2]" in message


def test_it_warns_when_the_modes_do_not_hold_the_initial_state(solve):
    model = saved("flat", decay("line"), [{}], initial=torch.ones(2, 7))
    assert "miss the problem's initial state" in solve(model).err


@pytest.mark.parametrize("initial", [{}, {"u": "4 + x", "_θ": 2}], ids=["left out", "another"])
def test_it_warns_when_the_modes_hold_the_initial_state_but_the_runs_began_elsewhere(solve, initial):
    fom = decay("line", initial=initial)
    elsewhere = fom.solve(TIMES, initial=[exact(fom.nodes.numpy(), 1)[0], np.full(7, 9.0)])
    for name, runs in {"elsewhere": [elsewhere], "both": [elsewhere, fom.solve(TIMES)]}.items():
        tp.reduce(fom, runs, tol=1e-9, snapshots="standard", product="L2").save(name)
    assert "does not repeat the runs" in solve("elsewhere").err
    assert not solve("both").err


def test_a_model_in_float32_or_without_parameters(solve):
    fom = decay("line", parameters={}, reaction={"u": "-u", "_θ": 1}, initial={"u": "4 + x", "_θ": 2})
    tp.load(saved("plain", fom, [{}])).float().save("plain")
    assert "warning" not in solve("plain", "--steps 1 --out m.csv --out f.xdmf").err
    header, rows = read_csv("m.csv")
    assert header == ["t", "mean(u)", "mean(_θ)"]
    np.testing.assert_allclose(rows, [[1, 4, 2], [3, 4 * np.exp(-2), 4]], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--set K=1", "Did you mean 'k'?"),
        ("--set k", "NAME=VALUES"),
        ("--set k=", "not a finite number"),
        ("--set k=nan", "not a finite number"),
        ("--set k=1:2", "FIRST:LAST:COUNT"),
        ("--set k=1:2:0.1", "whole COUNT"),
        ("--set k=1,1", "a value twice"),
        ("--set k=1 --set k=2", "names k twice"),
        ("--set k=1:2:1000000000000", "fit in memory"),
        ("--set k=1:2:1000 --set a=1:2:100000000", "fit in memory"),
        ("--steps 0", "1 or more"),
        ("--steps 1000000000000", "fits in memory"),
        ("--time 0.5", "after its start, 1"),
        ("--time 0:2:100", "END or START:END"),
        ("--probe 0", "model in 2D. Give x,y"),
        ("--probe 0,7", "The probe [0.0, 7.0] lies outside"),
        ("--probe node:49", "0 to 48"),
        ("--probe node:-1", "0 to 48"),
        ("--probe 0;0", "x,y or node:INDEX"),
        ("--out f.vtu", "use '.pvd'"),
        ("--out f.cvs", "Did you mean '.csv'?"),
        ("--out a:b.xdmf", "colon"),
        ("--out nowhere/f.csv", "does not exist"),
        ("--out .", "is a folder"),
        ("--device gpu", "not a torch device"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(models, solve, tmp_path, options, message):
    assert message in solve(models["triangle"], f"--out first.csv {options}", status=2).err
    assert not contents(tmp_path)


def test_the_model_is_not_written_over(models, solve, tmp_path):
    (tmp_path / "model.npz").write_bytes(models["line"].read_bytes())
    assert "an input" in solve("model.npz", "--out model.npz", status=2).err


def test_a_reaction_in_python_is_referred_to_python(solve):
    model = saved("callable", decay("line", reaction=lambda u, x, t, mu: -u), [{}])
    assert "That takes Python" in solve(model, status=2).err
