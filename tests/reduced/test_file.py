import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch

import torchpod as tp
from tests.cases import gap, small_rom, times

T = times(2, 5)


@pytest.fixture
def saved(tmp_path):
    small_rom().save(tmp_path / "mon modèle.safetensors")
    return tmp_path / "mon modèle.safetensors"


def rewrite(path, change):
    with safetensors.safe_open(path, "pt") as file:
        metadata, tensors = file.metadata(), {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    del metadata["model_crc32"]
    change(metadata)
    safetensors.torch.save_file(tensors, path, metadata)


@pytest.mark.parametrize("nonlinearity", ["deim-quadrature", "deim", "tensor", "full"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_saved_model_comes_back_whole(nonlinearity, dtype, tmp_path):
    rom = small_rom(nonlinearity=nonlinearity).to(dtype)
    rom.save(tmp_path / "rom")
    back = tp.load(tmp_path / "rom")
    readings = [
        m.truncate(5).probe([0.31])(m.truncate(5).solve(T, {"a": 0.9}).coefficients) for m in (rom, back)
    ]
    assert torch.equal(*readings)
    assert (back.provenance, back.bounds, back.ranges) == (rom.provenance, rom.bounds, rom.ranges)
    assert back.provenance["nonlinearity"] == nonlinearity


@pytest.mark.parametrize("name", ["deim", "tensor"])
def test_format_1_still_opens(name):
    """The files hold models of u = exp(-k t) cos(pi x) + t, which the forcing makes exact."""
    rom = tp.load(Path(__file__).parent / "data" / f"version-1-{name}.safetensors")
    out = rom.solve(times(1, 5), {"k": 1.3})
    exact = (-1.3 * out.t).exp() * torch.tensor(0.3 * torch.pi).cos() + out.t
    assert gap(rom.probe([0.3])(out.coefficients, out.mu, out.t)[:, 0, 0], exact) < 1e-3


def test_a_saved_model_runs_without_the_finite_element_code(saved):
    script = "import sys, torchpod as tp; tp.load(sys.argv[1]).solve([0, 1]).states; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script, saved], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torchpod.reduced" in modules
    assert not {"skfem", "torchpod.full", "torch._dynamo"} & set(modules)


DAMAGE = {
    "cut": (lambda p: p.write_bytes(p.read_bytes()[:-100]), "cut short"),
    "empty": (lambda p: p.write_bytes(b""), "cut short"),
    "pickle": (lambda p: torch.save({"a": 1}, p), "no safetensors"),
    "foreign": (lambda p: safetensors.torch.save_file({"w": torch.ones(2)}, p), "no torchpod model"),
    "newer": (lambda p: rewrite(p, lambda m: m.update(format_version="2")), "newer"),
    "flipped": (lambda p: p.write_bytes(p.read_bytes()[:-9] + b"\x55" * 9), "checksum"),
    "formula": (lambda p: p.write_bytes(p.read_bytes().replace(b"v*u**2", b"v*u**3")), "checksum"),
    "sizes": (
        lambda p: rewrite(p, lambda m: m.update(model=m["model"].replace('"count": 1,', '"count": 9,'))),
        "shape",
    ),
    "keys": (lambda p: rewrite(p, lambda m: m.update(model=json.dumps({}))), "missing"),
    "code": (
        lambda p: rewrite(p, lambda m: m.update(model=m["model"].replace("v*u**2", "exec(u)"))),
        "'exec' is unknown",
    ),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_is_a_value_error_that_names_it(kind, saved):
    damage, message = DAMAGE[kind]
    damage(saved)
    with pytest.raises(ValueError, match=f"mon modèle.*{message}"):
        tp.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        small_rom(modes=3).save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def test_missing_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        tp.load(tmp_path / "nowhere")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        small_rom().save(tmp_path / "nowhere" / "rom")


def test_a_file_that_may_not_be_read_is_not_called_missing(saved):
    saved.chmod(0)
    if os.access(saved, os.R_OK):
        pytest.skip("this user may read every file")
    with pytest.raises(PermissionError, match="mon modèle"):
        tp.load(saved)


def test_what_a_file_cannot_hold_is_named(tmp_path):
    with pytest.raises(ValueError, match="basis cannot be saved.*bfloat16"):
        small_rom().bfloat16().save(tmp_path / "rom")
