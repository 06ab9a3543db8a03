import pytest
import torch

import torchpod as tp
from tests.cases import model, times


def test_a_model_as_dear_as_the_full_one_says_so(recwarn):
    fom = model(diffusion={"u": 1e-3}, reaction={"u": "-u^3"})
    states = torch.randn(41, 1, 41, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    runs, options = (
        [tp.Trajectory(times(1e-6, 41), states)],
        {"snapshots": "standard", "nonlinearity": "tensor"},
    )
    tp.reduce(fom, runs, modes=8, **options)
    assert not any("gains little" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="gains little or nothing in speed: with 30 modes"):
        tp.reduce(fom, runs, modes=30, **options)
