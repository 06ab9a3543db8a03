"""`torchpod solve` and `torchpod run` on a rod whose mean is the integral of its heater's power."""

import json
from pathlib import Path

import numpy as np
import pytest
import skfem

import torchpod as tp
from tests.cli.test_solve import read_csv, read_pvd, solve  # noqa: F401
from torchpod.cli import main
from torchpod.study import solves

STUDY = """
parameters.power = 0
diffusion.u = 0.5
reaction.u.heater = "2*power"
initial.u = 1
time = { end = 4, steps = 16, rtol = 1e-7 }
training.grid.power = [{ times = [0, 1, 3], values = [9, 0, 3], kind = "step", name = "steps" }, 1]
reduction.estimate = false
validation.mu.power = "log.csv"

[mesh]
box = [[0, 1]]
cells = 4
regions.heater = [[0, 0.5]]
"""
LOG = "time_s;power;other\n0;0;1\n2;4,0;1\n3;0;1\n"
POWER, MEAN = [0, 2, 4, 0, 0], [1, 2, 5, 7, 7]  # at t = 0, 1, 2, 3, 4


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rod")
    (folder / "rod.toml").write_text(STUDY)
    (folder / "log.csv").write_text(LOG)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solves, "cache_folder", lambda: folder / "cache")
        tp.run_study(folder / "rod.toml", out=folder / "rod")
        yield folder


@pytest.fixture
def rod(study, solve):  # noqa: F811
    Path("log.csv").write_text(LOG)
    return lambda options, status=0: solve(study / "rod", f"--steps 4 {options}", status=status)


def test_a_study_trains_and_validates_on_signals_and_keeps_their_solves(study):
    summary = json.loads(json.dumps(tp.run_study(study / "rod.toml").summary))
    assert [row["mu"]["power"] for row in summary["training"] + summary["validation"]] == [
        "steps",
        1,
        "log.csv",
    ]
    assert summary["validation"][0]["species_errors"]["u"] < 1e-3 and summary["runs"]["cached"] == 3
    assert tp.load(study / "rod").ranges == {"power": (0, 9)}


def test_a_signal_from_a_table_drives_the_solve_and_is_written_with_it(rod):
    printed = rod("--set power=log.csv --out a.csv --out a.npz")
    assert "power = log.csv (linear, between 0 and 4, knots from t = 0 to 3)" in printed.out
    assert "warning" not in printed.err
    np.testing.assert_allclose(read_csv("a.csv")[1][:, :3].T, [POWER, range(5), MEAN], atol=1e-4)
    np.testing.assert_allclose(np.load("a.npz")["mu.power"], POWER)
    np.testing.assert_allclose(tp.read_snapshots("a.csv").T, [MEAN], atol=1e-4)


def test_means_over_a_region_and_a_boundary(rod):
    rod("--set power=1 --time 8 --probe 1 --mean heater --mean right --out a.csv --out a.npz")
    header, rows = read_csv("a.csv")
    assert header[2:5] == ["u(1)", "mean(u over heater)", "mean(u over right)"]
    # In the end u - mean(u) is 1/4 - x^2 in the heater, and (1 - x)^2 - 1/4 beyond it.
    np.testing.assert_allclose(rows[-1, 2:5], [9 - 1 / 4, 9 + 1 / 6, 9 - 1 / 4], atol=1e-3)
    np.testing.assert_allclose(np.load("a.npz")["means_over"][:, 0], rows[:, 3:5])
    assert tp.read_snapshots("a.csv").shape == (5, 3)


def test_signals_and_numbers_in_one_sweep(rod):
    rod("--set power=log.csv,0.5,log.csv,variable=other,scale=2,name=flat --out a.npz --out a.pvd")
    np.testing.assert_allclose(np.load("a.npz")["means"][-1, :, 0], [7, 3, 9], atol=1e-4)
    assert {path.name for path in Path().glob("*.pvd")} == {
        f"a_power={n}.pvd" for n in ("log.csv", 0.5, "flat")
    }
    assert read_pvd(Path("a_power=log.csv.pvd"))[2][-1][1]["u"] == pytest.approx(7, abs=0.01)
    rod("--set power=log.csv,kind=step,time_scale=0.5 --out a.npz")
    assert np.load("a.npz")["means"][-1, 0] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause", "status"),
    [
        ("--set power=lag.csv", "Did you mean 'log.csv'", 2),
        ("--set power=log.csv,column=other", "'column' is no option of a signal", 2),
        ("--set power=log.csv,log.csv", "twice", 2),
        ("--set power=log.csv --orbit", "no orbit", 2),
        ("--set power=log.csv --out log.csv", "an input of this command", 2),
        ("--mean heatr", "--mean 'heatr' is not known. Did you mean 'heater'", 2),
        ("--backend fast", "--backend 'fast' is not known", 2),
        ("--orbit --rtol 1e-6", "--rtol does not apply", 2),
        ("--set power=1 --max-steps 1", "needs more steps", 1),
    ],
)
def test_mistakes(rod, options, cause, status):
    assert cause in rod(options, status).err
    assert Path("log.csv").read_text() == LOG


def test_the_estimate_is_printed_and_written(solve, capsys):  # noqa: F811
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 0.04, 9)),
        parameters={"q": 0.0},
        diffusion={"T": 1e-4},
        flux={"right": {"T": "q"}},
        initial={"T": 300},
    )
    fom, t = tp.FullModel(problem), np.linspace(0, 4, 9)
    run = fom.solve(t, {"q": 0.1}, rtol=1e-6)
    with pytest.warns(UserWarning, match="too few modes"):
        rom = tp.reduce(fom, [run], modes=2, snapshots="balanced", estimate=True)
    rom.save("rod")
    printed = solve("rod", "--set q=0.1 --steps 8 --out a.csv --out a.npz")
    size, rms, share = printed.out.splitlines()[-1].split()[1:]
    assert float(rms) == pytest.approx(float(size) / 0.2, rel=0.1)
    assert float(share.rstrip("%")) / 100 == pytest.approx(
        tp.validate(fom, rom, [run]).errors.item(), rel=0.2
    )
    assert f"error of T is {share} of its spread" in printed.err
    wanted = rom.estimate(rom.solve(t, run.mu)).numpy()
    np.testing.assert_allclose(
        [np.load("a.npz")["estimate"], read_csv("a.csv")[1][:, 3:]], [wanted] * 2, 1e-4, 1e-9
    )
    assert tp.read_snapshots("a.csv").shape == (9, 1)
    assert "Estimated" not in solve("rod", "--set q=0.1 --no-estimate").out
    assert main(["info", "rod"]) == 0 and "from a model of" in capsys.readouterr().out
