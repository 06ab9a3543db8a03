"""`torchpod run`: a study, from its file to a validated model."""

import argparse
import contextlib
import json
from typing import TYPE_CHECKING

from ..errors import SolverError
from ..progress import on_terminal

if TYPE_CHECKING:
    from distributed import Client


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a TOML file, or a name that `torchpod example` lists")
    parser.add_argument("--cells", type=int, metavar="N", help="cells along the box, in place of the study's")
    parser.add_argument("--device", default="cpu", metavar="D", help="a torch device (default: cpu)")
    parser.add_argument("--logdir", default="logs", metavar="DIR", help="for TensorBoard (default: logs)")
    parser.add_argument("--out", metavar="FILE", help="save the model, as safetensors")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    dask = parser.add_mutually_exclusive_group()
    dask.add_argument("--workers", type=int, metavar="N", help="work in N processes on this machine")
    dask.add_argument("--scheduler", metavar="ADDRESS", help="work on a running Dask cluster")


def run(arguments: argparse.Namespace) -> None:
    from ..arguments import as_count
    from ..study import clients
    from ..study.run import carry_out, prepare

    connection: contextlib.AbstractContextManager[Client | None] = contextlib.nullcontext()
    if arguments.workers is not None:
        connection = clients.local_client(as_count(arguments.workers, "--workers"))
    elif arguments.scheduler is not None:
        if not arguments.scheduler.strip():
            raise ValueError("--scheduler is empty. Give the scheduler's address, such as tcp://HOST:8786.")
        connection = clients.remote_client(arguments.scheduler)
    study = prepare(arguments.study, arguments.cells, arguments.device, arguments.logdir, arguments.out)
    with connection as client:
        result = carry_out(study, arguments.logdir, arguments.out, client, progress=on_terminal())
        print(json.dumps(result.summary, indent=2, allow_nan=False) if arguments.json else result, flush=True)
    if failures := result.summary["failures"]:
        raise SolverError(f"The validation failed for {len(failures)} of the runs, which the report lists.")
