"""The steady state of the power module, in units of a factor by Pardiso."""

from collections.abc import Iterator

import torchpod as tp

from . import module
from .measure import Row, Setup, in_new_process, timed
from .peers import installed
from .transients import pardiso_factor

MOST_FACTORS = 4


def _ours(nodes: int, nonlinear: bool, device: str) -> Row:
    """A small mesh loads the libraries, and a solve over no time assembles the matrices."""
    for size in (1350, nodes):
        fom = tp.FullModel(module.problem(size, nonlinear=nonlinear), device)
        fom.solve([0.0])
        run, taken = timed(fom.steady_state)
    cooled = fom.measure(run, {"cooled": tp.Output(over="cooled")})["cooled"].item()
    power = sum(module.PARAMETERS[name] for name in module.POWERS)
    loss = module.PARAMETERS["h"] * float(fom.nodes[:, 0].max()) ** 2 * (cooled - module.COOLANT)
    work = f"{len(fom.nodes):,} nodes, {'k(T)' if nonlinear else 'linear'}"
    return {"work": work, "who": "torchpod", "seconds": taken, "error": abs(loss / power - 1)}


def power_module(setup: Setup) -> Iterator[Row]:
    rows = [in_new_process(_ours, setup.nodes[0], nonlinear, setup.device) for nonlinear in (False, True)]
    if not installed("pypardiso"):
        yield from rows
        return
    unit = in_new_process(pardiso_factor, setup.nodes[0])
    yield from (row | {"factors": float(row["seconds"]) / float(unit["seconds"])} for row in rows)
    yield unit | {"ratio": float(unit["seconds"]) / float(rows[0]["seconds"]), "target": 1 / MOST_FACTORS}
