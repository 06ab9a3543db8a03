import json
import subprocess
import sys
import warnings

import meshio
import numpy as np
import pytest
import skfem

import torchpod as tp
from torchpod.cli import COMMANDS, example, main
from torchpod.study.definition import read_study
from torchpod.study.source import shipped


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_help_and_examples_do_not_import_torch():
    program = f"""
import contextlib, sys
from torchpod.cli import main
for words in [["--help"], ["example"], *([name, "--help"] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main(words)
sys.exit(any(name in sys.modules for name in ("torch", "numpy", "sympy")))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "--scheduler" in done.stdout and "gray-scott" in done.stdout


@pytest.mark.parametrize(
    ("error", "status"),
    [(ValueError, 2), (TypeError, 2), (FileNotFoundError, 2), (OSError, 2), (tp.SolverError, 1)],
)
def test_an_error_is_one_message_and_a_warning_one_line(monkeypatch, capsys, error, status):
    def run(arguments):
        warnings.warn("two\nlines", stacklevel=1)
        raise error("a \x1b[2J name")

    monkeypatch.setattr(example, "run", run)
    assert main(["example"]) == status
    assert capsys.readouterr() == ("", "torchpod: warning: two lines\ntorchpod: error: a \\x1b[2J name\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run brusselator --device cuda:99", "Use the device 'cpu'"),
        ("run brusselator --cells 0", "cells=0 must be a whole number"),
        ("run brusselator --cells 4 --workers 0", "--workers=0 must be a whole number"),
        ("run brusselator --out nowhere/a.safetensors", "cannot be written"),
        ("run missing.toml", "does not exist"),
        ("example reaktor", "Did you mean 'reactor'"),
        ("info missing.msh", "does not exist"),
        ("info mine.toml", "torchpod run mine.toml --out"),
        ("solve reactor", "torchpod run reactor --out"),
    ],
)
def test_a_mistake_has_status_2(capsys, words, message):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert not out and message in err


def test_a_flag_cannot_be_abbreviated(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "model", "--orb"])
    assert "unrecognized arguments: --orb" in capsys.readouterr().err


@pytest.mark.parametrize("name", shipped())
def test_a_printed_example_is_a_whole_study_in_any_folder(capsys, tmp_path, name):
    assert main(["example", name]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    mine, own = (read_study(study, cells=2).training for study in ("mine.toml", name))
    assert getattr(mine, "extremes", mine) == getattr(own, "extremes", own)  # a search has no list


def test_run_prints_json_saves_a_model_that_info_describes_and_fails_with_status_1(capsys, tmp_path):
    text = (
        shipped()["fisher-kpp"].read_text().replace("grid.D = [0.8, 1.2]", "").replace("end = 12", "end = 1")
    )
    text = text.replace("modes = 40", "modes = 5").replace("D = 1.1, rate = 0.9", "rate = 1e300")
    (tmp_path / "front.toml").write_text(text)
    assert main(["run", "front.toml", "--cells", "50", "--json", "--out", "front.rom"]) == 1
    out, err = capsys.readouterr()
    summary = json.loads(out)
    assert len(summary["failures"]) == 1 and "validation failed for 1" in err and "\x1b" not in err
    assert "\r" not in err  # no progress bar
    assert list((tmp_path / summary["logdir"]).glob("events.*"))
    assert main(["info", "front.rom"]) == 0
    out = capsys.readouterr().out
    assert "rate = 1, trained from 0.8 to 1.2" in out and "101 nodes" in out and "5 in H1" in out
    (tmp_path / "front.rom").write_bytes((tmp_path / "front.rom").read_bytes()[:-9])
    assert main(["info", "front.rom"]) == 2
    assert "cut short" in capsys.readouterr().err


def test_info_lists_the_names_that_a_study_may_use(capsys):
    mesh = skfem.MeshTri().refined(1)
    points, tags = np.c_[mesh.p.T, 0 * mesh.p[0]], {"tag": [np.array([1] * 3 + [8] * 5)]}
    meshio.write_points_cells("plate.vtu", points, [("triangle", mesh.t.T)], cell_data=tags)
    assert main(["info", "plate.vtu"]) == 0
    out = capsys.readouterr().out
    assert all(
        fact in out for fact in ("8 (triangle)", '"left": 2 facets', '"8": 5 cells', "[0, 1] x [0, 1]")
    )
