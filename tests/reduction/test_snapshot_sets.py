import gc
import itertools
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

import torchpod as tp
from tests.cases import gap, line_brusselator, model, small, small_rom
from torchpod.reduction.headers import spanning_tree
from torchpod.reduction.pod import decomposition as pod

FOM = model(cells=15, parameters={"a": 0, "b": 0}, diffusion={"u": 1}, dirichlet={"left": {"u": "a"}})


def random_runs(seed, count, even):
    random, x = np.random.default_rng(seed), FOM.nodes[:, 0].numpy()
    runs = []
    for a, b in random.random((count, 2)):
        t = np.linspace(0, 1 + b, 9) if even else np.cumsum(0.01 + random.random(9) / 3)
        runs.append(
            tp.Trajectory(
                t,
                a + x * np.sin(9 * x * (1 + a) + 3 * t[:, None] * x + b) * np.exp(t[:, None] * x),
                {"a": a, "b": b},
            )
        )
    return runs


def projection_errors(rom, runs, norm):
    back = [rom.reconstruct(rom.project(run.states, run.mu), run.mu) - run.states for run in runs]
    return FOM.norm(torch.cat(back), norm)


@settings(max_examples=30)
@given(
    st.integers(0, 999), st.integers(1, 5), st.booleans(), st.sampled_from(["H1", "L2"]), st.integers(1, 4)
)
def test_the_pointwise_bounds_hold_in_both_norms(seed, count, even, product, modes):
    runs = random_runs(seed, count, even)
    rom = tp.reduce(FOM, runs, modes=4, product=product, parameter_scale={"b": 3}).truncate(modes)
    for norm in ("H1", "L2"):
        assert projection_errors(rom, runs, norm).max() <= rom.bounds[norm]
    if count == 1 and even:
        assert rom.bounds[product] == pytest.approx(
            float(2 + 4 * runs[0].t[-1] ** 2) ** 0.5 * rom.bounds["tail"], rel=1e-4
        )


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from(["H1", "L2"]), st.integers(1, 4))
def test_standard_snapshots_have_the_tail_identity_and_no_bound(seed, count, product, modes):
    runs = random_runs(seed, count, even=False)
    rom = tp.reduce(FOM, runs, modes=modes, product=product, snapshots="standard")
    mean = float(projection_errors(rom, runs, product).square().mean().sqrt())
    assert rom.bounds == {"tail": pytest.approx(mean, rel=1e-5)}


def test_the_gradient_bound_of_an_l2_basis_weighs_each_eigenvalue():
    (run,) = random_runs(0, 1, even=True)
    rom = tp.reduce(FOM, [run], tol=1e-12, product="L2")
    gradients = FOM.norm(rom.basis[-rom.dimension :], "H1")
    tail = (rom.singular_values[: rom.dimension] * gradients)[3:].square().sum()
    assert rom.truncate(3).bounds["H1"] == pytest.approx(
        float(((2 + 4 * run.t[-1] ** 2) * tail).sqrt()), rel=1e-6
    )


@pytest.mark.parametrize("scale", [1.0, 0.75])
def test_evenly_spaced_runs_give_the_papers_set(scale):
    fom, runs = line_brusselator()
    lifted = torch.stack([run.states - torch.tensor([[1], [run.mu["beta"]]]) for run in runs]).flatten(2)
    in_time = lifted.diff(dim=1) / torch.stack([run.t[1] for run in runs])[:, None, None]
    rows = torch.cat(
        [260**0.5 * lifted[:, 0], 2 * in_time[0], in_time.diff(dim=0).flatten(0, 1) / (0.5 * scale)]
    )
    expected = tp.pod(rows, product=torch.block_diag(*[fom.stiffness.to_dense()] * 2)).singular_values
    rom = tp.reduce(fom, runs, modes=20, parameter_scale=scale)
    assert rom.singular_values[:25].numpy() == pytest.approx(expected[:25].numpy(), rel=1e-6)


def test_the_order_of_the_runs_does_not_matter():
    fom, runs = small()
    states = [
        tp.reduce(fom, order, modes=8).state_dict()
        for order in itertools.islice(itertools.permutations(runs), 0, 24, 11)
    ]
    assert all(torch.equal(state[name], states[0][name]) for state in states for name in state)


@given(st.integers(2, 25), st.integers(0, 99))
def test_the_tree_is_a_minimum_spanning_tree(count, seed):
    points = np.random.default_rng(seed).random((count, 3))
    length = sum(distance for _, distance in spanning_tree(points))
    assert length == pytest.approx(minimum_spanning_tree(distance_matrix(points, points)).sum())


def test_ties_on_a_grid_go_to_the_earlier_run():
    points = np.array(list(itertools.product((2.6, 2.7, 2.8), (0.1, 0.2))))
    assert [parent for parent, _ in spanning_tree(points)] == [None, 0, 0, 1, 2, 3]


def test_runs_that_do_not_pair_are_sent_to_the_standard_method():
    fom, runs = small()
    for unpaired in ([runs[0], runs[1][::2]], [runs[0], runs[1], runs[0]]):
        with pytest.raises(ValueError, match='snapshots="standard"'):
            tp.reduce(fom, unpaired, snapshots="dq")
        assert tp.reduce(fom, unpaired, snapshots="standard", modes=3).dimension == 3


@pytest.mark.parametrize("snapshots", ["dq", "standard"])
def test_lazy_runs_are_compressed_on_the_way_and_never_all_held(snapshots, monkeypatch):
    fom, runs = small()
    expected, loaded, most = small_rom(snapshots=snapshots), [], []

    class Lazy:
        def __init__(self, run):
            self.t, self.mu, self.run = run.t, run.mu, run

        @property
        def states(self):
            gc.collect()
            array = self.run.states.numpy().copy()
            loaded.append(weakref.ref(array))
            most.append(sum(reference() is not None for reference in loaded))
            return array

    monkeypatch.setattr(pod, "_SPACE", 1000)
    rom = tp.reduce(fom, [Lazy(run) for run in runs], modes=8, snapshots=snapshots)
    assert max(most) <= 2
    assert "L2" not in rom.bounds
    assert gap(rom.solve(runs[0].t).states, expected.solve(runs[0].t).states) < 1e-6
