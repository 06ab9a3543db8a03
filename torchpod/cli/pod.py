"""`torchpod pod`: how well snapshots from any program compress."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .values import as_flags, check_output

if TYPE_CHECKING:
    from ..reduction.pod.decomposition import Basis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "snapshots", nargs="+", metavar="SNAPSHOTS", help="a file, or a series: files, a pattern or a folder"
    )
    parser.add_argument("--variable", metavar="NAME", help="the array, column or field, if there are several")
    parser.add_argument(
        "--axis", type=int, metavar="A", help="the file's time or sample axis, if nothing in it tells"
    )
    parser.add_argument(
        "--product", type=Path, metavar="FILE", help="the inner product's matrix (default: Euclidean)"
    )
    parser.add_argument("--product-variable", metavar="NAME", help="that matrix, if its file has several")
    parser.add_argument("--modes", type=int, metavar="R", help="keep this many")
    parser.add_argument(
        "--tol",
        type=float,
        metavar="E",
        help="keep the fewest modes whose absolute root-mean-square error is at most this",
    )
    parser.add_argument("--out", type=Path, metavar="FILE.npz", help="write the modes and singular values")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--device", default="cpu", metavar="D", help="a torch device (default: cpu)")


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)

    from ..arguments import as_device
    from ..files.matrices import read_matrix
    from ..files.snapshots import read_snapshots
    from ..reduction.pod.decomposition import pod
    from ..report.decay import decay, decay_report

    device, sources, product = as_device(arguments.device), arguments.snapshots, None
    if arguments.product:
        with as_flags(variable="--product-variable"):
            product = read_matrix(arguments.product, variable=arguments.product_variable)
    with as_flags(variable="--variable", axis="--axis", modes="--modes", tol="--tol"):
        source = sources[0] if len(sources) == 1 else sources
        snapshots = read_snapshots(source, variable=arguments.variable, axis=arguments.axis)
        if not snapshots.any():
            raise ValueError(
                "The snapshots are all zero, so they have no modes. Check the file and --variable."
            )
        basis = pod(snapshots, product=product, modes=arguments.modes, tol=arguments.tol, device=device)
    count, size = snapshots.shape
    facts = decay(basis, count, size, arguments.product and str(arguments.product))
    if arguments.out:
        _write(arguments.out, basis)
        print(f"Wrote {arguments.out}", file=sys.stderr)
    print(json.dumps(facts, indent=2) if arguments.json else "\n".join(decay_report(facts)))


def _check(arguments: argparse.Namespace) -> None:
    if arguments.modes is not None and arguments.modes < 1:
        raise ValueError(f"--modes {arguments.modes} must be 1 or more.")
    if arguments.tol is not None and not 0 < arguments.tol < math.inf:
        raise ValueError(f"--tol {arguments.tol:g} must be a positive number.")
    if arguments.product_variable is not None and arguments.product is None:
        raise ValueError("--product-variable names a matrix in the file of --product. Give that too.")
    if arguments.out is None:
        return
    if arguments.out.suffix.lower() != ".npz":
        raise ValueError(f"Cannot write {arguments.out}: the modes are saved as npz. End the name in '.npz'.")
    check_output(arguments.out, _inputs(arguments))


def _inputs(arguments: argparse.Namespace) -> Iterator[Path]:
    """The files that will be read, those of patterns and folders too."""
    from ..files.series import series_files

    yield from [arguments.product] if arguments.product else []
    for source in arguments.snapshots:
        try:
            yield from series_files(source, [".npz"]) or [Path(source).expanduser()]
        except (ValueError, FileNotFoundError):
            continue  # the reader will say what is wrong, or finds a series of another type


def _write(path: Path, basis: "Basis") -> None:
    import numpy as np

    from ..files.atomic import replacing

    modes, values = basis.modes.numpy(force=True), basis.singular_values.numpy(force=True)
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, modes=modes, singular_values=values)
