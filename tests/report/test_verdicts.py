import pytest

from torchpod.report.verdicts import verdicts


@pytest.mark.parametrize(
    ("model", "projection", "fit", "nonlinearity", "words"),
    [
        (2e-3, 1e-3, 1e-3, "tensor", []),
        (1e-6, 1e-10, 1e-10, "tensor", []),
        (0.3, 0.2, 0.2, "tensor", ["poor", "30%", "even the projection is off by 20%"]),
        (0.3, 0.2, 1e-3, "tensor", ["poor", "between these runs", "Add training values"]),
        (0.3, 1e-3, 1e-3, "tensor", ["poor", "the reduced equations lose it"]),
        (5e-3, 1e-6, 1e-6, "deim", ["fragile", "deim-quadrature"]),
        (None, 1e-3, 1e-3, "tensor", ["not fit for use"]),
    ],
)
def test_a_bad_model_is_called_so_with_its_cause(model, projection, fit, nonlinearity, words):
    summary = {
        "training": [{"H1": fit, "projection_H1": fit}],
        "validation": [{"H1": model, "projection_H1": projection, "seen": False, "mu": {"k": 1.5}}],
        "modes": 9,
        "points": [9],
        "nonlinearity": nonlinearity,
    }
    notes = verdicts(summary, {"k": (1, 2)})
    assert len(notes) == bool(words) and all(word in notes[0] for word in words)
