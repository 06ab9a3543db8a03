"""What a long training run needs of a solve."""

import math
import multiprocessing
import signal
import threading
import time

import pytest
import torch

import torchpod as tp
from tests.cases import BACKENDS, gap, scalar, small_rom, tensor, times
from torchpod.kernels import caching

backends = pytest.mark.parametrize("backend", BACKENDS)
methods = pytest.mark.parametrize("method", ["explicit", "implicit"])


@backends
@methods
def test_each_member_has_its_own_times_which_may_repeat(method, backend):
    t = tensor([[0, 1, 2], [0, 1.5, 2], [0.5, 2, 2], [0.7, 2, 2]], grad=True)
    out = scalar("u*cos(t)").solve(t, None, [1.0], backend=backend, method=method)
    exact = (t.sin() - t[0].sin()).exp()
    assert gap(out.states[..., 0, 0], exact) < 1e-7
    assert gap(*(torch.autograd.grad(u.sum(), t)[0] for u in (out.coefficients, exact))) < 1e-6


def test_times_broadcast_with_the_parameters():
    t, k = tensor([[0, 0, 1], [1, 2, 4]]), tensor([[1.0], [0.5]])
    out = scalar("-k*u", k=1).solve(t, {"k": k})
    assert out.t.shape == (2, 2, 3)
    assert gap(out.states[-1, ..., 0, 0], torch.exp(-k * (t[1] - t[0]))) < 1e-7
    with pytest.raises(ValueError, match=r"t\[0, 1\] = 3.0 and t\[1, 1\] = 2.0"):
        scalar("-u").solve([[0, 3], [1, 2]])


@backends
@methods
def test_a_member_that_needs_too_many_steps_fails(method, backend):
    rom, options = (
        scalar("k*u*cos(t)", k=1),
        {"backend": backend, "method": method, "rtol": 1e-4, "max_steps": 30},
    )
    out = rom.solve([[0, 0], [1, 300]], {"k": 1}, on_failure="mark", **options)
    assert out.failed.tolist() == [False, True]
    assert out.stats["steps"].max() <= 30
    with pytest.raises(tp.SolverError, match="max_steps"):
        rom.solve([0, 300], {"k": 1}, **options)


@backends
def test_invalid_members_are_marked_and_give_no_gradient(backend):
    rom, nu = small_rom(), tensor([0.05, math.nan, -1, 0.05, 0.05], grad=True)
    t, starts = times(1, 3)[:, None].repeat(1, 5), rom.solve([0]).coefficients.repeat(5, 1)
    starts[3, 0], t[1, 4] = math.inf, math.nan
    out = rom.solve(t, {"nu": nu}, starts, on_failure="mark", backend=backend)
    assert out.failed.tolist() == [False, True, True, True, True]
    assert gap(out.coefficients[:, 0], rom.solve(t[:, 0]).coefficients) < 1e-7
    slopes = torch.autograd.grad(out.coefficients[:, ~out.failed].sum(), nu)[0]
    assert slopes[0] != 0
    assert slopes[1:].tolist() == [0] * 4


def test_autocast_reaches_no_call():
    rom = small_rom().float()
    c, probe = rom.solve([0, 1]).coefficients, rom.probe([0.3])
    calls = [
        lambda c: rom(0, c),
        rom.reconstruct,
        rom.mean,
        rom.norm,
        probe,
        lambda c: rom.project(rom.reconstruct(c)),
    ]
    with torch.autocast("cpu"):
        found = [call(c) for call in calls]
    assert all(torch.equal(value, call(c)) for value, call in zip(found, calls, strict=True))


def test_a_probe_refuses_points_that_want_a_gradient():
    with pytest.raises(ValueError, match="points requires a gradient"):
        small_rom().probe(tensor([0.3], grad=True))


def test_a_closure_is_added_to_the_rate():
    weight, k = tensor(0.5, grad=True), tensor([1.0, 2.0])
    out = scalar("-k*u", k=1).solve(
        [0, 1], {"k": k}, closure=lambda t, c, mu: weight * t * mu["k"][..., None] * c
    )
    exact = torch.exp(k * (weight / 2 - 1))
    assert gap(out.coefficients[-1, :, 0], exact) < 1e-7
    assert gap(*(torch.autograd.grad(u.sum(), weight)[0] for u in (out.coefficients[-1], exact))) < 1e-6
    with pytest.raises(ValueError, match="closure gave the shape"):
        scalar("-u").solve([0, 1], closure=lambda t, c, mu: c.sum())


def test_a_view_without_warnings_leaves_the_model_as_it_is(recwarn):
    rom = small_rom()
    recwarn.clear()
    rom.without_warnings().solve([0, 1], {"a": 2})
    assert not recwarn
    with pytest.warns(UserWarning, match="lies outside"):
        rom.solve([0, 1], {"a": 2})


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@methods
def test_a_signal_handler_ends_a_long_solve(method):
    """Left alone, the solve would take hours."""
    rom = scalar("u*cos(t)")
    rom.solve([0, 1], method=method)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            rom.solve([0, 1e10], method=method, max_steps=10**12)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_fork_during_a_compilation_leaves_the_child_free():
    compiling = threading.Event()

    def compile_slowly(name):
        caching._once(name, lambda: compiling.set() or time.sleep(0.3))

    thread = threading.Thread(target=compile_slowly, args=("parent",))
    thread.start()
    assert compiling.wait(30)
    child = multiprocessing.get_context("fork").Process(target=compile_slowly, args=("child",), daemon=True)
    child.start()
    child.join(30)
    thread.join()
    assert child.exitcode == 0
