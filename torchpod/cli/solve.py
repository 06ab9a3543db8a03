"""`torchpod solve`: a saved model for one parameter value or a sweep."""

import argparse
import functools
import itertools
import math
import operator
import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import choices
from .values import as_flags, check_output, coefficients_in, files_in, number, refuse_study, values_of

if TYPE_CHECKING:
    from ..reduced.model import ReducedModel
    from ..report.export.readings import Place
    from ..report.export.sweep import Mu, Sweep

_SETTINGS = ("rtol", "atol", "method", "backend", "max_steps")  # of `ReducedModel.solve`


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Without this, argparse takes the -1,0 of a probe for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("model", type=Path, metavar="MODEL", help="a saved model")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="beta=2.8, a list beta=2.6,2.8, a range beta=2.6:2.9:31 (first, last, count), or a table of "
        "times and values: power=log.csv or power=log.csv,variable=P,kind=step,scale=1e3,time_scale=60. "
        "A field takes its coefficients, g=0.5,-1,2, or a file with a row of them for each solve. "
        "Repeat it for every combination of several parameters",
    )
    span = parser.add_mutually_exclusive_group()
    span.add_argument(
        "--time",
        metavar="[START:]END",
        help="from the problem's initial state at START (default: the interval of the model's runs)",
    )
    span.add_argument("--orbit", action="store_true", help="one period of the stable cycle instead")
    span.add_argument(
        "--steady", action="store_true", help="the steady state that the initial state tends to"
    )
    parser.add_argument(
        "--steps", type=int, default=128, metavar="N", help="write N + 1 times (default: 128)"
    )
    parser.add_argument(
        "--probe",
        action="append",
        default=[],
        metavar="X,Y",
        help="coordinates, or node:INDEX. Repeat for more",
    )
    parser.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="NAME",
        help="the mean over a region or a boundary. Repeat for more",
    )
    for kind, extreme in (("max", "greatest"), ("min", "least")):
        parser.add_argument(
            f"--{kind}",
            action="append",
            nargs="?",
            default=[],
            metavar="NAME",
            help=f"the {extreme} value in a region or on a boundary, or with no name anywhere. Repeat for more",
        )
    parser.add_argument(
        "--out",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="probes (.csv, .npz), fields for ParaView (.xdmf, .pvd), nodal values (.npy) or an animation "
        "(.gif). Repeat for more",
    )
    parser.add_argument("--device", default="cpu", metavar="D", help="a torch device (default: cpu)")
    parser.add_argument("--no-estimate", action="store_true", help="skip the error estimate, and its cost")
    solver = parser.add_argument_group("the integrator")
    solver.add_argument("--rtol", type=float, metavar="E", help="its relative tolerance (default: 1e-8)")
    solver.add_argument("--atol", type=float, metavar="E", help="its absolute tolerance, of the coefficients")
    solver.add_argument("--method", metavar="M", help="auto, explicit or implicit")
    solver.add_argument("--backend", metavar="B", help="auto, compiled, torch or torchdiffeq")
    solver.add_argument("--max-steps", type=int, metavar="N", help="a solve that needs more fails")


def run(arguments: argparse.Namespace) -> None:
    refuse_study(arguments.model)
    places = [_place(text) for text in arguments.probe]
    if arguments.steps < 1:
        raise ValueError(f"--steps {arguments.steps} must be 1 or more.")
    for path in arguments.out:
        check_output(path, [arguments.model, *(file for text in arguments.set for file in files_in(text))])

    from ..report.export import formats
    from ..report.export.readings import Sensors
    from .estimate import estimate_report
    from .summary import summary

    rom = load_model(arguments.model, arguments.device)
    for path in arguments.out:
        formats.check_format(path, rom)
    with as_flags(over="--mean"):
        extremes = [(kind, part) for kind in ("max", "min") for part in getattr(arguments, kind)]
        sensors = Sensors(rom, places, arguments.mean, extremes)
    sweep = _solve(rom, _members(rom, arguments), arguments)
    for path in arguments.out:
        first, *more = formats.write(path, sweep, sensors)
        print(
            f"Wrote {first}" + (f" and {len(more)} more, up to {more[-1]}" if more else ""), file=sys.stderr
        )
    print(*summary(sweep, sensors), *estimate_report(sweep), sep="\n")


def load_model(path: Path, device: str) -> "ReducedModel":
    from ..reduced.loading import load

    try:
        return load(path, device)
    except ValueError as error:
        if "reaction=" not in str(error):
            raise
        raise ValueError(f"{error} That takes Python: this command cannot solve such a model.") from None


def _place(text: str) -> "Place":
    if node := re.fullmatch(r"node:(-?\d+)", text.strip()):
        return int(node[1])
    return tuple(number(part, f"--probe {text}", "Give x,y or node:INDEX.") for part in text.split(","))


def _members(rom: "ReducedModel", arguments: argparse.Namespace) -> list["Mu"]:
    """Every combination, with the parameter that was set last changing fastest."""
    import psutil

    from ..arguments import field_counts, owner_of

    fields = field_counts(rom.defaults)
    # Beside the coefficients there are a few copies of them, the readings, and each member's own objects.
    larger = 0 if rom.estimator is None or arguments.no_estimate else len(rom.estimator.squares)
    numbers = (arguments.steps + 1) * (
        4 * (len(rom.basis) + larger) + (len(arguments.probe) + len(arguments.mean) + 2) * len(rom.species)
    ) + 100
    room, given, defaults = psutil.virtual_memory().available // (8 * numbers), {}, rom.defaults
    if room < 1:
        raise ValueError(f"--steps {arguments.steps} is more than fits in memory. Use fewer.")
    for text in arguments.set:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not equals:
            raise ValueError(f"--set {text} has no value. Write NAME=VALUES, as in beta=2.8.")
        if name not in defaults and name not in fields:
            known = dict.fromkeys(map(owner_of, defaults))
            raise ValueError(f"--set {text}: the model has no parameter {name!r}. {choices(name, known)}")
        if name in given:
            raise ValueError(f"--set names {name} twice. For a sweep, write {name}=A,B.")
        given[name] = (
            coefficients_in(values, name, fields[name], room)
            if name in fields
            else [{name: value} for value in values_of(values, name, room)]
        )
        room //= len(given[name])
    return [functools.reduce(operator.or_, row, dict(defaults)) for row in itertools.product(*given.values())]


def _interval(rom: "ReducedModel", text: str | None) -> tuple[float, float]:
    first, last = rom.structure.runs.start, rom.structure.runs.end
    if text is None:
        if first == last:
            raise ValueError("The model's runs span no time. Give --time END.")
        return first, last
    if text.rpartition(":")[2].strip().lower() in ("inf", "infinity"):
        raise ValueError(
            f"--time {text} has no end. For the state that the solution tends to, give --steady."
        )
    given = [number(part, f"--time {text}", "Give END or START:END.") for part in text.split(":", 1)]
    start, end = [first, *given][-2:]
    if not 0 < end - start < math.inf:
        raise ValueError(f"--time {text} must end after its start, {start:g}.")
    return start, end


def _solve(rom: "ReducedModel", mu: list["Mu"], arguments: argparse.Namespace) -> "Sweep":
    import torch

    from ..files.signals import check_signals
    from ..report.export.sweep import at_rest, over_interval, over_period
    from .initial_state import start_warning

    steady = arguments.steady or (rom.structure.steady and arguments.time is None and not arguments.orbit)
    interval = None if arguments.orbit or steady else _interval(rom, arguments.time)
    for name, value in dict.fromkeys(item for member in mu for item in member.items()):
        check_signals({name: value}, interval)
    settings = {name: getattr(arguments, name) for name in _SETTINGS if getattr(arguments, name) is not None}
    flags = {name: f"--{name.replace('_', '-')}" for name in _SETTINGS}
    if interval is None:
        if settings:
            sought = "a steady state" if steady else "an orbit"
            raise ValueError(
                f"{flags[next(iter(settings))]} does not apply to the search for {sought}. Leave it out."
            )
        if steady:
            return at_rest(rom, mu, not arguments.no_estimate)
        return over_period(rom, mu, arguments.steps, not arguments.no_estimate)
    t = torch.linspace(*interval, arguments.steps + 1, dtype=torch.float64)
    with warnings.catch_warnings(), as_flags(**flags):
        # `start_warning` measures what the model can only suspect.
        warnings.filterwarnings("ignore", "The model was built on periodic orbits alone")
        sweep = over_interval(rom, mu, t, functools.partial(rom.solve, **settings), not arguments.no_estimate)
        warning = start_warning(sweep)
    if warning:
        warnings.warn(warning, stacklevel=1)
    return sweep
