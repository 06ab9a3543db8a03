"""The public interface gives on another device what it gives on the CPU."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import mock
from tests.devices.uses import LONG, USES, anisotropic, results


def check(found, name, folder, monkeypatch):
    monkeypatch.setenv("TORCHPOD_COMPILED", "0")  # quicker than compiling each of these models
    expected = results(name, "cpu", folder)
    torch.testing.assert_close(
        found, expected, rtol=1e-3, atol=1e-4, equal_nan=True, msg=lambda text: f"{name}: {text}"
    )


@pytest.mark.skipif(not mock.AVAILABLE, reason="this torch cannot make a device in Python")
@pytest.mark.parametrize("long", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_mock_device(long, tmp_path, monkeypatch):
    names = [name for name in USES if (name in LONG) == long]
    command = [sys.executable, "-m", "tests.devices.uses", str(tmp_path), *names]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    outcomes = torch.load(tmp_path / "outcomes.pt")
    assert not (errors := [found for found in outcomes.values() if isinstance(found, str)]), "\n".join(errors)
    for name in names:
        check(outcomes[name], name, tmp_path, monkeypatch)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("name", USES)
def test_cuda(name, tmp_path, monkeypatch):
    check(results(name, "cuda", tmp_path), name, tmp_path, monkeypatch)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_tensor_diffusion_on_more_cells_than_cusolver_takes():
    torch.testing.assert_close(anisotropic(15, "cuda").cpu(), anisotropic(15, "cpu"), rtol=0, atol=1e-4)
