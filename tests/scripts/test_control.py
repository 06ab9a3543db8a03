"""The control scripts on a coarse mesh."""

import numpy as np
import pytest


@pytest.mark.long
def test_the_schedule_makes_the_full_model_follow_the_target(train, tmp_path):
    found = train("control", "--cells 1 --epochs 4")
    assert found["miss"] < 0.5 and found["model error"] < 0.05
    times, power = np.loadtxt(tmp_path / "logs" / "schedule.csv", delimiter=",", skiprows=1).T
    assert 0 <= power.min() <= power.max() <= 500
    # While the plate is held at 453 K, the heater makes up for the losses. The middle is warmer than the probe.
    losses = 0.016 * (20 * (453 - 293) + 0.8 * 5.67e-8 * (453**4 - 293**4))
    assert power[(times > 740) & (times < 860)].mean() == pytest.approx(losses, rel=0.1)


@pytest.mark.long
def test_the_policy_holds_the_full_model_at_its_set_point(train):
    found = train("train_policy", "--cells 1 --epochs 8")
    assert found["miss"] < 2 and found["model error"] < 0.1
