import ctypes
import itertools
import math

import numpy as np
import torch

from torchpod.formulas.functions import FUNCTIONS
from torchpod.formulas.program import OPERATIONS, Program
from torchpod.kernels.loops import compile_loops

LOOPS = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 5)


def run(address, group, t, *arrays):
    LOOPS(address)(group, t, *(array.ctypes.data for array in arrays))


def test_every_operation_is_that_of_torch_at_any_number():
    numbers = [-math.inf, -2.5, -1.0, -0.3, 0.0, 0.4, 1.0, 3.0, math.inf, math.nan]
    u = np.array(list(itertools.product(numbers, repeat=2))).T.copy()
    arities = {name: FUNCTIONS[name].arity if name in FUNCTIONS else 2 for name in OPERATIONS} | {"neg": 1}
    steps = tuple((name, (1, 2)[:arity]) for name, arity in arities.items())
    program, out = Program(steps, tuple(range(3, 3 + len(steps)))), np.zeros((len(steps), u.shape[1]))
    run(compile_loops([[(program, 2)]], 0, 0), 0, 0.0, u, u, np.array([u.shape[1]]), u, out)
    a, b = torch.from_numpy(u)
    for name, actual, expected in zip(arities, out, program([a, a, b]), strict=True):
        # Where torch makes a number of NaN, or NaN of 0 log(NaN), the kernels pass on the NaN of the first operand.
        known = ~(a.isnan() if name in ("sign", "heaviside") else b.isnan() & (a == 0) & (name == "xlogy"))
        np.testing.assert_allclose(actual[known], expected[known], rtol=1e-14, err_msg=name)
        assert name not in ("sign", "heaviside") or np.isnan(actual[~known]).all()


def test_loops_follow_each_other_with_tables_fields_and_their_spread_slopes():
    # The registers: t, two coefficients, two shapes, one species. The table is 1, then 1 + 2 x up to 1, then 3.
    table = 2.0, 0.0, 1.0, 1.0, 0.0, 1.0, 2.0, 3.0, 0.0
    steps = ("dot", (1, 2, 3, 4)), ("table", (5, *table)), ("*", (0, 1)), ("+", (7, 8))
    first, second = Program(steps, (6, 9, 8, 5, 2.5)), Program(steps, (9, 5), spreads=((0, 3, 2),))
    rng, counts, t = np.random.default_rng(0), np.array([37, 3]), 0.7
    mu, (x, y), (u, v) = rng.normal(size=2), *([rng.normal(size=(k, n)) for n in counts] for k in (2, 1))
    address, out = compile_loops([[], [(first, 1), (second, 1)]], 2, 2), np.zeros(5 * 37 + 3 * 3)
    arrays = mu, np.append(x, y), counts, np.append(u, v), out
    run(address, 0, t, *arrays)
    assert not out.any()
    run(address, 1, t, *arrays)
    ones, (p, q) = np.ones(37), (np.interp(w[0], [0, 1], [1, 3]) + t * mu[0] for w in (u, v))
    expected = np.concatenate([mu @ x, p, t * mu[0] * ones, u[0], 2.5 * ones, *(q * y), v[0]])
    np.testing.assert_allclose(out, expected, rtol=1e-13)
