import math

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import tensor
from torchpod.signals import one_member, values_at

T = [-1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 9.0]


@pytest.mark.parametrize(
    ("kind", "expected"), [("linear", [2, 2, 3, 4, 2, 0, 0]), ("step", [2, 2, 2, 4, 4, 0, 0])]
)
def test_a_signal_interpolates_and_is_constant_beyond_its_ends(kind, expected):
    signal = tp.Signal([0, 1, 3], [2, 4, 0], kind=kind)
    assert signal(T).tolist() == expected
    assert [values_at(one_member({"a": signal}, {"a": 0}), t)["a"] for t in T] == expected


def test_a_batch_is_differentiable_in_its_values():
    values = tensor([[0.0, 1.0], [2.0, 5.0], [1.0, 1.0]], True)
    assert torch.autograd.gradcheck(lambda v: tp.Signal([0, 1, 3], v)(T), values)
    assert tp.Signal([0, 1, 3], values).at(tensor([0.5, 2.0])).tolist() == [1, 3]
    assert torch.vmap(lambda v: tp.Signal([0, 1, 3], v)(0.5), 1)(values).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [0, 0, 0], r"times\[1\] = 2.0 and times\[2\] = 1.0. Sort"),
        ([0, 1, 1], [0, 0, 0], "kind='step'"),
        ([0, math.nan], [0, 0], "times is nan"),
        ([0, 1], [0, math.inf], r"values is inf at index \[1\]"),
        ([0, 1], np.zeros((3, 2)), "knots first"),
        ([], [], "vector of knots"),
        (tensor([0.0, 1.0], True), [0, 0], "values only"),
    ],
)
def test_bad_knots_are_named(times, values, message):
    with pytest.raises(ValueError, match=message):
        tp.Signal(times, values)


def test_knots_under_vmap_are_refused_by_name():
    with pytest.raises(ValueError, match="Signal: times differs along the axis of a vmap"):
        torch.func.vmap(lambda knots: tp.Signal(knots, [0.0, 1.0])(0.5))(torch.tensor([[0.0, 1], [0, 2]]))
