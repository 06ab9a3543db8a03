"""`torchpod info`: what a saved model or a mesh holds."""

import argparse
from pathlib import Path

from .values import refuse_study

_ARRAYS = (".npy", ".npz", ".mat", ".csv", ".mtx")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a saved model, or a mesh in a format that meshio reads"
    )


def run(arguments: argparse.Namespace) -> None:
    refuse_study(arguments.file)

    from ..files.reading import existing_file
    from ..report.descriptions import describe_mesh, describe_model

    path = existing_file(arguments.file)
    with open(path, "rb") as file:
        is_model = path.suffix.lower() == ".safetensors" or file.read(9)[4:] == b"\0\0\0\0{"
    if not is_model and path.suffix.lower() in _ARRAYS:
        raise ValueError(f"{path} is neither a saved model nor a mesh. For snapshots, use `torchpod pod`.")
    print(describe_model(path) if is_model else describe_mesh(path))
