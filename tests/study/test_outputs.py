"""Studies and commands with outputs, steady states and sums of matrices."""

import csv
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpod as tp
from torchpod.cli import main
from torchpod.study.definition import read_study

WALL = """
[mesh]
box = [[0, 0.1]]
cells = 4
[parameters]
h = 100
[diffusion]
T = 20
[reaction]
T = 1e5
[flux]
right.T = "h*(300 - T)"
[initial]
T = 300
[time]
steady = true
[outputs]
"=hottest" = { kind = "max" }
face = { over = "right" }
[training]
grid.h = [50, 200, 1000]
[validation]
grid.h = [80, 400]
"""


def written(tmp_path, old="", new=""):
    assert old in WALL
    (tmp_path / "wall.toml").write_text(WALL.replace(old, new))
    return tmp_path / "wall.toml"


@pytest.mark.parametrize("training", ["grid.h = [50, 200, 1000]", "tol = 1e-3\nranges.h = [50, 1000]"])
def test_a_steady_study_and_its_model_on_the_command_line(training, tmp_path, capsys):
    model, table, arrays = (str(tmp_path / name) for name in ("wall.safetensors", "out.csv", "out.npz"))
    result = tp.run_study(written(tmp_path, "grid.h = [50, 200, 1000]", training), out=model)
    face = [row["outputs"]["face"] for row in result.summary["validation"]]
    assert [row["last"] for row in face] == pytest.approx([425, 325]) and max(
        row["error"] for row in face
    ) < 1e-6
    assert result.summary["verdict"] == "good" and re.search(r"=hottest +350 +450 ", str(result))
    assert main(["solve", model, "--set", "h=100,500", "--min", "--out", table, "--out", arrays]) == 0
    assert re.search(r"2 steady states(.|\n)*500 +=hottest +345\n", capsys.readouterr().out)
    with open(table) as file:
        rows = list(csv.DictReader(file))
    assert [float(rows[0][name]) for name in ("'=hottest", "min(T)")] == pytest.approx([425, 400])
    assert float(rows[0]["estimate(face)"]) < 1e-6
    assert np.load(arrays)["outputs.face"][0] == pytest.approx([400, 320]) and np.load(arrays)["stable"].all()
    assert main(["info", model]) == 0 and "over='right'" in capsys.readouterr().out
    assert main(["solve", model, "--time", "inf"]) == 2 and "--steady" in capsys.readouterr().err


def test_a_report_has_the_errors_of_outputs_in_time(rod, tmp_path):
    path = rod(
        ("[time]", "[outputs]\ntip = { at = 1 }\n[time]"), ("k*u**2", "k*x"), ("modes = 6", "modes = 2")
    )
    result, fom = tp.run_study(path), read_study(path).fom
    rom, run = result.rom, fom.solve(np.linspace(0, 0.5, 11), {"k": 0.6})
    error = (rom.solve(run.t, run.mu).states - run.states)[:, 0, fom.nodes.argmax()].abs().max().item()
    report = tp.validate(fom, rom, [run])
    assert report.output_errors == {"tip": pytest.approx(error)} and f"{error:.1e}" in report._repr_html_()
    assert list(tp.validate(fom, rom, [run], outputs={"mean": tp.Output()}).output_errors) == ["mean"]
    report.log(tmp_path / "logs")
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    assert events.Scalars("output_error/tip")[0].value == pytest.approx(error)
    assert "0_verdict/outputs" in events.Tags()["images"]


def test_sums_of_matrices_and_weights_from_files(heat, tmp_path):
    scipy.io.mmwrite(tmp_path / "data" / "film.mtx", sp.identity(30))
    one = 'stiffness = { file = "data/system.mat", variable = "A", scale = -1 }'
    summed = f"""{one.replace("stiffness", "stiffness.1")}\nstiffness."2*k" = "data/film.mtx"
    [outputs]\ny.weights = {{ file = "data/system.mat", variable = "B", column = 0 }}"""
    plain, study = read_study(heat()).fom, read_study(heat(one, summed))
    loads = scipy.io.loadmat(tmp_path / "data" / "system.mat")["B"]
    exact = np.linalg.solve(3 * (plain.stiffness.to_dense().numpy() + 6 * np.eye(30)), 2 * loads[:, 1])
    found = study.fom.measure(study.fom.steady_state({"k": 3}), study.outputs)
    assert found["y"].item() == pytest.approx(loads[:, 0] @ exact)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('over = "right"', 'over = "rigt"', "Did you mean 'right'"),
        ('over = "right"', 'ovr = "right"', "outputs.face.ovr is not known"),
        ('kind = "max"', 'kind = "peak"', "kind='peak' is not known"),
        ("steady = true", "steady = true\nend = 3", "time.end does not apply"),
        ("steady = true", "end = inf", "time.steady = true"),
        ("T = 1e5", 'T = "sin(t)"', "reaction['T'] does"),
    ],
)
def test_a_mistake_shows_before_any_solve(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_study(written(tmp_path, old, new))
