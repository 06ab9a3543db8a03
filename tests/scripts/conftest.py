"""The training scripts as modules."""

import importlib
from pathlib import Path

import pytest
import torch

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def script(monkeypatch):
    """Imports one by name. The seed that it sets does not outlive the test."""
    monkeypatch.syspath_prepend(SCRIPTS)
    with torch.random.fork_rng():
        yield importlib.import_module


@pytest.fixture
def train(script, tmp_path):
    def run(name, options, folder="logs"):
        module = script(name)
        return module.main(module.parser().parse_args([*options.split(), "--logdir", str(tmp_path / folder)]))

    return run
