"""`torchpod info`: what a saved model or a mesh holds."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a saved model, or a mesh in a format that meshio reads")


def run(arguments: argparse.Namespace) -> None:
    from ..files.reading import existing_file
    from ..report.descriptions import describe_mesh, describe_model

    path = existing_file(arguments.file)
    with open(path, "rb") as file:
        is_model = path.suffix.lower() == ".safetensors" or file.read(9)[4:] == b"\0\0\0\0{"
    print(describe_model(path) if is_model else describe_mesh(path))
