"""The training scripts on coarse meshes: what they learn, what they log, and how they resume."""

import argparse

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpod as tp


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_the_recovered_field_lies_within_its_posterior_spread(train, tmp_path):
    found = train("recover_field", "--cells 6 --epochs 10")
    assert found["error"] < 2 * found["spread"] < found["prior"] and found["covered"] > 0.75
    assert events(tmp_path / "logs").Tags()["images"] == ["field"]


def test_the_fit_finds_beta_and_nu(train, script, tmp_path, capsys):
    found, truth = train("fit_parameters", "--cells 4"), script("fit_parameters").TRUTH
    assert found["beta"] == pytest.approx(truth["beta"], rel=2e-3)
    assert found["nu"] == pytest.approx(truth["nu"], rel=2e-2)
    assert f"beta = {found['beta']:.6g}" in capsys.readouterr().out
    misfits = [event.value for event in events(tmp_path / "logs").Scalars("misfit")]
    assert misfits[0] > 0.01 and misfits[-1] == pytest.approx(1e-3, rel=0.2)


def test_the_reaction_is_learned_and_saved_with_the_model(train, script, tmp_path):
    errors, module = train("learn_reaction", "--cells 16 --epochs 7"), script("learn_reaction")
    assert errors["reaction"] < 0.05 and errors["forecast"] < 0.02
    rom = tp.load(tmp_path / "logs" / "model.safetensors", reaction=module.Reaction())
    assert module.reaction_error(rom.reaction, torch.linspace(0.2, 2.5, 50, dtype=torch.float64)) < 0.05


def test_the_closure_halves_the_error_at_unseen_values(train):
    errors = train("train_closure", "--cells 4 --epochs 25")
    assert errors["best"] < errors["closed"] < errors["plain"] / 2


@pytest.mark.parametrize(
    ("name", "cells", "curve", "smaller"),
    [
        ("fit_parameters", 4, "misfit", {"RUNS": [{"beta": 2.5, "nu": 0.005}, {"beta": 3.0, "nu": 0.02}]}),
        ("learn_reaction", 16, "loss", {}),
        ("train_closure", 2, "loss", {"SEEN": (2.5, 3.0), "UNSEEN": (2.7, 2.8)}),
    ],
)
@pytest.mark.long
def test_a_resumed_run_equals_an_unbroken_one(
    train, script, tmp_path, monkeypatch, name, cells, curve, smaller
):
    for constant, value in smaller.items():
        monkeypatch.setattr(script(name), constant, value)
    unbroken = train(name, f"--cells {cells} --epochs 2", "unbroken")
    half = train(name, f"--cells {cells} --epochs 1")
    assert half != unbroken == train(name, f"--cells {cells} --epochs 2")
    logged = events(tmp_path / "logs")
    assert [event.step for event in logged.Scalars(curve)] == [1, 2] and logged.Tags()["images"]


@pytest.fixture
def checkpoint(script, tmp_path):
    def make(file="one.py", width=8, **changes):
        arguments = argparse.Namespace(
            **{"logdir": tmp_path, "epochs": 5, "seed": 0, "device": "cpu"} | changes
        )
        return script("training").Checkpoint(arguments, {"__file__": file, "WIDTH": width})

    make().save(3, layer=torch.nn.Linear(1, 1))
    return make


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "--seed = 0, not 1"),
        ({"width": 9}, "WIDTH = 8, not 9"),
        ({"file": "two.py"}, "one.py, not two.py"),
        ({"epochs": 2}, "at epoch 3, beyond --epochs 2"),
    ],
)
def test_other_settings_do_not_resume(checkpoint, changes, message):
    with pytest.raises(SystemExit, match=message):
        checkpoint(**changes)
    assert checkpoint(epochs=9, device="cuda").epoch == 3


@pytest.mark.parametrize("length", [0, 10, 500])
def test_a_cut_checkpoint_is_refused(checkpoint, length):
    path = checkpoint().path
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(SystemExit, match="is damaged"):
        checkpoint()


def test_an_interrupted_save_keeps_the_old_checkpoint(checkpoint, tmp_path, monkeypatch):
    def interrupted(state, file):
        file.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        checkpoint().save(4)
    assert checkpoint().epoch == 3 and [file.name for file in tmp_path.iterdir()] == ["checkpoint.pt"]


@pytest.mark.parametrize("options", ["--device gpu", "--device meta", "--epochs 0", "--noise nan"])
def test_a_bad_option_stops_before_any_work(train, tmp_path, capsys, options):
    with pytest.raises(SystemExit):
        train("fit_parameters", options)
    assert f"argument {options.split()[0]}" in capsys.readouterr().err and not list(tmp_path.iterdir())
