import os
import time
import weakref

import numpy as np
import pytest

import torchpod as tp
from torchpod.study import eviction, solves
from torchpod.study.definition import read_study
from torchpod.study.solves import Solver


def key(path):
    study = read_study(path)
    return Solver(study.fom).key(study.training[0])


@pytest.mark.parametrize(
    "change",
    [
        ("[[0, 1]]", "[[0, 2]]"),
        ("cells = 12", "cells = 13"),
        ("cells = 12", "cells = 12\ndegree = 1"),
        ("u = 0.1", "u = 0.10000000000001"),
        ("k*u**2", "k*u**3"),
        ("left.u = 0", "right.u = 0"),
        ("left.u = 0", "left.u = 1"),
        ("[initial]", "[flux]\nright.u = 1\n[initial]"),
        ("pi*x/2", "pi*x"),
        ("end = 0.5", "end = 0.6"),
        ("end = 0.5", "end = 0.5\nstart = 0.1"),
        ("steps = 10", "steps = 11"),
        ("1e-7", "1e-8"),
        ("[0.5,", "[0.50000000000001,"),
    ],
)
def test_all_that_decides_a_solve_is_in_its_key(rod, change):
    assert key(rod(change)) != key(rod())


def test_the_extent_of_a_region_is_in_the_key(rod):
    def with_core(end):
        return rod(("cells = 12", f"cells = 12\nregions.a = [[0, {end}]]"), ('"k*u**2"', '{ a = "k*u**2" }'))

    assert key(with_core(0.5)) != key(with_core(0.25))


def test_a_second_run_with_another_reduction_solves_nothing(rod, monkeypatch):
    first = tp.run_study(rod()).summary
    monkeypatch.delattr(tp.FullModel, "solve")
    assert tp.run_study(rod(("modes = 6", "modes = 4"), name="b.toml")).summary["runs"]["cached"] == 4
    assert tp.run_study(rod()).summary["validation"][0]["H1"] == first["validation"][0]["H1"]


def flipped(data):
    return data[:1500] + bytes([data[1500] ^ 1]) + data[1501:]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-200], flipped])
def test_a_damaged_entry_is_solved_again_and_mended(rod, cache, damage):
    study = read_study(rod())
    solver, case = Solver(study.fom), study.training[0]
    whole = solver.run(case)
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    again = solver.run(case)
    assert (again.origin, solver.run(case).origin) == ("solved", "cache")
    np.testing.assert_array_equal(again.states, whole.states)


def test_another_solves_file_is_not_taken(rod):
    study = read_study(rod())
    solver, (first, second, _) = Solver(study.fom), study.training
    solver.run(first)
    solves.entry_path(solver.key(first)).rename(solves.entry_path(solver.key(second)))
    assert solver.run(second).origin == "solved"


def test_only_old_partial_files_are_swept(rod, cache):
    cache.mkdir(parents=True)
    old, fresh = cache / ".a.partial.npz", cache / ".b.partial.npz"
    old.touch(), fresh.touch(), os.utime(old, (0, 0))
    study = read_study(rod())
    Solver(study.fom).run(study.training[0])
    assert fresh.exists() and not old.exists()


def test_an_unwritable_cache_costs_a_warning_and_no_further_solve(rod, cache, monkeypatch):
    cache.parent.write_text("a file where the folder should be")
    calls, solve = [], tp.FullModel.solve
    monkeypatch.setattr(tp.FullModel, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    with pytest.warns(UserWarning, match="TORCHPOD_CACHE"):
        summary = tp.run_study(rod()).summary
    assert len(calls) == 4 and summary["validation"][0]["H1"] < 1e-2


def test_at_most_two_runs_are_in_memory(rod, monkeypatch):
    alive, counts, run = [], [], Solver.run

    def counting(*arguments):
        result = run(*arguments)
        alive.append(weakref.ref(result.states))
        counts.append(sum(states() is not None for states in alive))
        return result

    monkeypatch.setattr(Solver, "run", counting)
    tp.run_study(rod(("[0.5, 0.75, 1.0]", "{ from = 0.5, to = 1, count = 8 }")))
    assert len(counts) > 16 and max(counts) == 2


def test_a_failing_value_is_named_and_the_other_runs_are_kept(rod):
    with pytest.raises(tp.SolverError, match=r"(?s)1 of 3 training runs failed.*keeps the 2.*'k': 50.0"):
        tp.run_study(rod(("0.75", "50")))
    assert tp.run_study(rod()).summary["runs"] == {"solved": 2, "cached": 2, "read": 0}


def entry_size(cache):
    return max(entry.stat().st_size for entry in cache.glob("*.npz"))


def test_a_full_cache_drops_what_was_used_longest_ago_and_nothing_that_is_not_its_own(
    rod, cache, monkeypatch
):
    study = read_study(rod())
    solver, (first, second, third) = Solver(study.fom), study.training
    for case in (first, second, first):
        solver.run(case)
    monkeypatch.setenv("TORCHPOD_CACHE_LIMIT", str(2 * entry_size(cache)))
    (cache / "mine.npz").write_bytes(bytes(10**5))
    os.utime(cache / "mine.npz", (0, 0))
    solver.began = time.time()  # as in a later study
    solver.run(third)
    kept = {solves.entry_path(solver.key(case)) for case in (first, third)}
    assert set(cache.iterdir()) == kept | {cache / "mine.npz"}


def test_a_study_beyond_the_limit_solves_each_run_once_and_then_keeps_to_the_limit(rod, cache, monkeypatch):
    calls, solve = [], tp.FullModel.solve
    monkeypatch.setattr(tp.FullModel, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    monkeypatch.setattr(eviction, "DEFAULT_LIMIT", 7000)
    with pytest.warns(UserWarning, match="2 of them will be solved again.*TORCHPOD_CACHE_LIMIT"):
        tp.run_study(rod())
    assert len(calls) == 4 and 2 * entry_size(cache) <= 7000 < 3 * entry_size(cache)
    monkeypatch.setenv("TORCHPOD_CACHE_LIMIT", "0")
    assert tp.run_study(rod()).summary["runs"] == {"solved": 2, "cached": 2, "read": 0}
    assert not any(cache.iterdir())


@pytest.mark.parametrize(
    ("text", "size"),
    [("500MB", 5e8), (" 1.5 gb", 1.5e9), ("2GiB", 2**31), ("1e6", 1e6), ("inf", np.inf), ("", 2e9)],
)
def test_the_limit_is_read_with_its_unit(monkeypatch, text, size):
    monkeypatch.setenv("TORCHPOD_CACHE_LIMIT", text)
    assert eviction.size_limit() == size


@pytest.mark.parametrize("text", ["-1", "1,5GB", "lots", "nan"])
def test_a_limit_that_is_no_size_is_refused_before_any_solve(rod, cache, monkeypatch, text):
    monkeypatch.setenv("TORCHPOD_CACHE_LIMIT", text)
    with pytest.raises(ValueError, match="TORCHPOD_CACHE_LIMIT=.* is no size"):
        tp.run_study(rod())
    assert not cache.exists()
