"""The `torchpod` command. Each subcommand is a module with `add_arguments` and `run`, and is light to import."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from .. import __version__
from ..errors import SolverError
from ..report.layout import printable

COMMANDS = {
    "run": "solve, reduce and validate a study",
    "solve": "solve a saved model, and write probes or fields",
    "export": "write a saved model as an FMU, as C or as a state space",
    "pod": "POD of snapshot files",
    "info": "describe a saved model, a mesh, a matrix or snapshots",
    "example": "list the studies that ship, or print one to start from",
}


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a solve that failed, 2 for a mistake in the input, or 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Redirected on Windows, it has a code page that lacks θ.
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser(words).parse_args(words)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            status = _module(arguments.command).run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            return _fail("interrupted", 130)
        except SolverError as error:
            return _fail(error, 1)
        except MemoryError as error:
            return _fail(f"out of memory. Use a coarser mesh or fewer snapshots. {error}", 1)
        except (ValueError, TypeError, OSError) as error:
            return _fail(error, 2)
    return status or 0


def _module(command: str) -> ModuleType:
    return import_module(f".{command}", __name__)


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    # An abbreviated flag in someone's script would break when a later flag begins alike.
    parser = argparse.ArgumentParser(
        prog="torchpod",
        description="Reduced models of parametric reaction-diffusion equations.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchpod {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if name in words[:1]:
            _module(name).add_arguments(command)
    return parser


def _say(kind: str, message: object) -> None:
    # A message may quote a stranger's file, whose control characters must not reach the terminal.
    text = "\n".join(map(printable, str(message).split("\n")))
    print(f"torchpod: {kind}: {text.strip()}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    _say("error", message)
    return status


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    _say("warning", " ".join(str(message).split()))
