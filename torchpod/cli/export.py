"""`torchpod export`: a saved model as an FMU, as C, or as a state space."""

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import choices
from .solve import load_model
from .values import as_flags, check_output, coefficients_in, number, refuse_study

if TYPE_CHECKING:
    from ..problems.outputs import Output

_STEPPED, _LINEAR = (".fmu", ".c"), (".mat", ".npz")
_KEYS = ("species", "over", "at", "weights", "kind")  # of `Output`


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def repeated(flag: str, metavar: str, text: str, **options: Any) -> None:
        parser.add_argument(
            flag, action="append", default=[], metavar=metavar, help=f"{text}. Repeat for more", **options
        )

    parser.add_argument("model", type=Path, metavar="MODEL", help="a saved model")
    repeated(
        "--out",
        "FILE",
        "an FMU (.fmu), C with its header (.c), or a state space (.mat, .npz)",
        type=Path,
        required=True,
    )
    repeated(
        "--input",
        "NAME",
        "a parameter that becomes an input (default: all that the runs vary and --set leaves)",
    )
    repeated(
        "--output",
        "NAME:KEY=VALUE,...",
        "as Tj:over=chip,kind=max or probe:species=T,at=0.1,0.2 (default: the model's own, or each species' mean)",
    )
    repeated("--set", "NAME=VALUE", "the value of a parameter, or of an input at the start")
    parser.add_argument("--dt", metavar="DT", help="the step of an FMU or of C")
    parser.add_argument(
        "--tol", metavar="E", help="how closely the steps follow solve (default: the model's error)"
    )


def run(arguments: argparse.Namespace) -> None:
    refuse_study(arguments.model)
    for path in arguments.out:
        if path.suffix.lower() not in _STEPPED + _LINEAR:
            raise ValueError(f"--out {path} must end in one of {', '.join(_STEPPED + _LINEAR)}.")
        check_output(path, [arguments.model])
    is_stepped = any(path.suffix.lower() in _STEPPED for path in arguments.out)
    if is_stepped and arguments.dt is None:
        raise ValueError("An FMU and C need the length of their step. Give --dt.")
    given = {name: getattr(arguments, name) for name in ("dt", "tol") if getattr(arguments, name) is not None}
    if given and not is_stepped:
        raise ValueError(
            f"--{next(iter(given))} does not apply to a state space, which is in continuous time."
        )
    steps = {name: number(text, f"--{name}", "Give a positive one.") for name, text in given.items()}

    from ..arguments import field_counts, with_coefficients
    from ..problems.outputs import Output

    rom, outputs = load_model(arguments.model, "cpu"), {}
    mu: dict[str, Any] = {}
    for text in arguments.set:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in (fields := field_counts(rom.defaults)):
            mu |= coefficients_in(value, name, fields[name], 1)[0]
            continue
        if name not in rom.defaults:
            raise ValueError(
                f"--set {text}: the model has no parameter {name!r}. {choices(name, rom.defaults)}"
            )
        if name in mu:
            raise ValueError(f"--set names {name} twice. Give one value.")
        mu[name] = number(value, f"--set {text}", "Write NAME=VALUE. What changes in time is an --input.")
    inputs = with_coefficients(
        [name.strip() for text in arguments.input for name in text.split(",")], rom.defaults
    )
    for name in inputs:
        if name not in rom.defaults:
            raise ValueError(
                f"--input {name}: the model has no such parameter. {choices(name, rom.defaults)}"
            )
    inputs = inputs or [name for name, (low, high) in rom.ranges.items() if low < high and name not in mu]
    own = rom.outputs or {name: Output(name) for name in rom.species}
    for text in arguments.output:
        name, output = _output(text, own)
        if name in outputs:
            raise ValueError(f"--output names {name} twice. Give each its own name.")
        outputs[name] = output
    outputs = outputs or own
    with as_flags(dt="--dt", tol="--tol"):
        cell = rom.stepper(inputs, outputs, mu, **steps) if is_stepped else None
    is_linear = any(path.suffix.lower() in _LINEAR for path in arguments.out)
    system = rom.linearize(inputs, outputs, mu) if is_linear else None
    for path in arguments.out:
        if cell is not None and path.suffix.lower() in _STEPPED:
            cell.export(path)
        elif system is not None:
            system.save(path)
        print(
            f"Wrote {path}" + f" and {path.with_suffix('.h')}" * (path.suffix.lower() == ".c"),
            file=sys.stderr,
        )
    print(*(made for made in (cell, system) if made is not None), sep="\n")


def _output(text: str, own: dict[str, "Output"]) -> tuple[str, "Output"]:
    from ..problems.outputs import Output

    if text in own:
        return text, own[text]
    name, *parts = re.split(r"[:,]\s*(\w+)\s*=", text)
    if not parts:
        raise ValueError(
            f"--output {text}: write NAME:KEY=VALUE, as in {text}:over=chip,kind=max, or name one of the model's "
            f"own. {choices(text, own)}"
        )
    given: dict[str, Any] = {}
    for key, value in zip(parts[::2], map(str.strip, parts[1::2]), strict=True):
        if key not in _KEYS or key in given:
            raise ValueError(f"--output {text}: {key!r} is not known, or comes twice. {choices(key, _KEYS)}")
        given[key] = value
    if "at" in given:
        given["at"] = [number(x, f"--output {text}", "Give at=X,Y.") for x in given["at"].split(",")]
    if "weights" in given:
        import numpy as np

        file = Path(given["weights"]).expanduser()
        given["weights"] = np.load(file) if file.suffix.lower() == ".npy" else np.loadtxt(file, delimiter=",")
    return name.strip(), Output(**given)
