"""What the benchmarks' figures rest on: the search for equal error, the peers' equations, and the tables."""

import math
import re

import numpy as np
import pytest
import torch

import torchpod as tp
from scripts.bench import measure, tables
from scripts.bench.__main__ import DOCS, PARTS
from scripts.bench.by_hand import ByHand


@pytest.fixture
def solver(monkeypatch):
    """Makes solvers whose result is their error, and whose cost passes on a clock of the test's own."""
    now = [0.0]
    monkeypatch.setattr(measure, "clock", lambda: now[0])

    def make(error, cost):
        def solve(rtol):
            now[0] += cost
            return error(rtol)

        return solve

    return make


@pytest.mark.parametrize("guess", [1e-2, 1e-8, 1e-12])
@pytest.mark.parametrize("power", [0.6, 1, 2])
def test_a_peer_gets_its_fastest_solver_at_the_loosest_tolerance(solver, guess, power):
    solvers = {
        "slow": solver(lambda rtol: rtol / 100, 3),
        "inexact": solver(lambda rtol: max(rtol, 1e-3), 0.5),
        "fast": solver(lambda rtol: math.nan if rtol > 5e-3 else 1e-5 * (rtol / 1e-6) ** power, 1),
    }
    entrant = measure.fastest("peer", solvers, float, 1.1e-5, guess=guess)
    assert entrant.setting == "fast, rtol 1e-06"
    assert entrant.error == entrant.run() == pytest.approx(1e-5)


def test_a_peer_that_cannot_reach_the_error_shows_its_own(solver):
    assert measure.fastest("peer", {"": solver(lambda rtol: max(rtol, 1e-3), 1)}, float, 1e-9).error == 1e-3


@pytest.mark.parametrize("nonlinearity", ["deim", "deim-quadrature", "tensor"])
def test_the_peers_get_the_models_own_equations(nonlinearity):
    fom = tp.FullModel(tp.problems.brusselator(12, dim=1, nu=0.01))
    runs = [fom.solve(np.linspace(0, 1, 11), {"beta": beta}, rtol=1e-4) for beta in (2.6, 2.9)]
    rom = tp.reduce(fom, runs, modes=8, snapshots="standard", nonlinearity=nonlinearity)
    c = torch.linspace(-1, 1, 8, dtype=torch.float64)
    found = ByHand(rom).rate(np.asarray(2.7), np.asarray)(0.0, c.numpy())
    assert found == pytest.approx(rom(0.0, c, {"beta": 2.7}).numpy(), abs=1e-9)


def test_pasting_replaces_a_table_and_nothing_else():
    rows = [
        {"work": "One", "who": "a|b", "setting": "", "seconds": 0.00123, "error": 2e-9},
        {
            "work": "One",
            "who": "peer",
            "setting": "",
            "seconds": 12.0,
            "ratio": 9756.1,
            "target": 5,
            "steps": 7,
        },
    ]
    table = (
        "| Work | Who | Time | Error | Ratio | Steps |\n|---|---|---|---|---|---|\n"
        "| One | a\\|b | 1.23 ms | 2.0e-9 |  |  |\n|  | peer | 12.0 s |  | 9,800 | 7 |"
    )
    assert tables.table(rows) == table
    rest = "\nText\n\n<!-- table: b -->\n\n| kept |\n"
    for old in ("", "\n| old |\n|---|\n"):
        assert (
            tables.paste(f"<!-- table: a -->\n{old}{rest}", {"a": table})
            == f"<!-- table: a -->\n\n{table}\n{rest}"
        )


def test_every_benchmark_has_its_place_in_the_docs():
    pages = "\n".join(path.read_text(encoding="utf-8") for path in DOCS.rglob("*.md"))
    assert sorted(re.findall(r"^<!-- table: (\S+) -->$", pages, re.MULTILINE)) == sorted(PARTS)
