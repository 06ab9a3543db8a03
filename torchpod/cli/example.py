"""`torchpod example`: the studies that ship."""

import argparse

from ..errors import choices
from ..files.text import read_text
from ..report.layout import columns
from ..study.source import read_toml, shipped


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", metavar="NAME", nargs="?", help="the study to print; left out, all are listed"
    )


def run(arguments: argparse.Namespace) -> None:
    studies, name = shipped(), arguments.name
    if name is None:
        print(columns([(name, read_toml(path)["description"]) for name, path in studies.items()], 2))
    elif name in studies:
        print(read_text(studies[name]), end="")
    else:
        raise ValueError(f"No study named {name!r} ships. {choices(name, studies)}")
