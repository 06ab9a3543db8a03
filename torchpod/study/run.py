"""A study from start to end: solve, reduce, validate, report."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..arguments import Device
from ..errors import SolverError, warn
from ..reduced.model import ReducedModel
from ..reduction.snapshots.plan import Plan
from ..reduction.training import Trained, train
from ..report.findings import Findings
from ..report.search import search_record
from ..report.summary import Summary, summarise
from ..report.terminal import study_report
from .definition import Study, read_study
from .greedy import search_on
from .receipts import Receipt, Request, Work
from .tolerance import Greedy
from .work import check_client, origins, working

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]
_LISTED = 20  # failures that a message spells out


@dataclass(frozen=True, eq=False)
class StudyResult:
    """The model, and the figures that `torchpod run --json` prints. `str` gives the command's report."""

    rom: ReducedModel
    summary: Summary = field(repr=False)

    def __str__(self) -> str:
        return study_report(self.summary)


def run_study(
    study: PathLike,
    *,
    cells: int | None = None,
    device: Device = "cpu",
    logdir: PathLike | None = None,
    out: PathLike | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> StudyResult:
    """Solves the study's runs, reduces them and validates the model. Full solves are cached on disk.

    A training run that fails raises `SolverError` once the others are done. What fails in validation is
    listed in `summary["failures"]`.

    Args:
        study: A TOML file, or the name of a study that ships.
        cells: Replaces the number of cells along a box.
        logdir: The folder in which a TensorBoard run is made.
        out: Where the model is saved, as soon as it is built.
        client: A `distributed.Client`, whose workers then do the solves, the compression and the validation.
    """
    check_client(client)
    return carry_out(prepare(study, cells, device, logdir, out), logdir, out, client, progress)


def prepare(
    study: PathLike, cells: int | None, device: Device, logdir: PathLike | None, out: PathLike | None
) -> Study:
    """Everything that can be refused before the long work."""
    if out is not None:
        _check_out(Path(out))
    definition = read_study(study, cells, device)
    if logdir is not None:
        _check_writable(Path(logdir), f"logdir={os.fspath(logdir)!r}", create=True)
    return definition


def carry_out(
    study: Study, logdir: PathLike | None, out: PathLike | None, client: "Client | None", progress: bool
) -> StudyResult:
    findings = _findings(study, out, client, progress)
    summary = summarise(findings)
    summary["out"] = None if out is None else os.fspath(out)
    if logdir is not None:
        from ..report.board import write_run

        try:
            summary["logdir"] = str(write_run(Path(logdir), findings, summary))
        except OSError as error:
            warn(f"The TensorBoard run could not be written: {error}")
    return StudyResult(findings.rom, summary)


def _findings(study: Study, out: PathLike | None, client: "Client | None", progress: bool) -> Findings:
    seconds: dict[str, float] = {}
    with working(study.fom, client, progress) as work:
        validation = work.add(study.validation)
        trained, runs = _trained(study, work, seconds)
        rom = trained.rom
        for note in trained.notes:
            warn(note)
        if out is not None:
            rom.save(out)
        if isinstance(study.training, Greedy) and study.training.search.max_runs and not (runs or validation):
            worst = rom.provenance["greedy"]["rounds"][-1]["worst"]
            validation = work.add([replace(study.training.pattern, mu=worst)])
        with _timed(seconds, "validation"):
            checks = work.check(rom, _requests(runs, validation))
    return Findings(
        study.name,
        study.description,
        rom,
        training=checks[: len(runs)],
        validation=checks[len(runs) :],
        reference=study.reference,
        runs=origins(work),
        seconds=seconds,
        cause=trained.cause,
        search=search_record(rom),
    )


def _trained(study: Study, work: Work, seconds: dict[str, float]) -> tuple[Trained, list[Receipt]]:
    if isinstance(study.training, Greedy):
        with _timed(seconds, "search"):
            return search_on(work, study.training.search, study.training.pattern)
    with _timed(seconds, "training"):
        runs = work.solve(work.add(study.training), "Training runs")
    _stop_on_failures(runs)
    with _timed(seconds, "reduction"):
        return train(Plan(study.fom, runs, study.options), work.store(runs), study.outputs), runs


def _requests(training: list[Receipt], validation: range) -> list[Request]:
    """Without validation runs, the first and the last training run get the closer look."""
    closely = () if validation else (0, len(training) - 1)
    taught = [Request(run.position, k, k in closely) for k, run in enumerate(training)]
    return taught + [Request(position, k, True) for k, position in enumerate(validation)]


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - began


def _stop_on_failures(receipts: list[Receipt]) -> None:
    """A model that silently lacked part of its range would be worse than none."""
    failed = [receipt for receipt in receipts if receipt.failure]
    if not failed:
        return
    lines = [r.failure if str(r.mu) in r.failure else f"mu = {r.mu}: {r.failure}" for r in failed[:_LISTED]]
    kept = sum(receipt.origin in ("solved", "cache") for receipt in receipts)
    head = f"{len(failed)} of {len(receipts)} training runs failed, so no model was built."
    tail = f" The cache keeps the {kept} that finished. Mend the study and run it again." if kept else ""
    raise SolverError("\n  ".join([head + tail, *lines]))


def _check_out(path: Path) -> None:
    label = f"out={str(path)!r}"
    if path.exists() and not (path.is_file() and _is_safetensors(path)):
        raise ValueError(f"{label} exists and is no saved model, so it is not replaced. Give another name.")
    _check_writable(Path(os.path.realpath(path)).parent, label, create=False)


def _is_safetensors(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(9)
    return not start or path.suffix == ".safetensors" or start[4:] == b"\0\0\0\0{"


def _check_writable(folder: Path, label: str, create: bool) -> None:
    try:
        if create:
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"{label} cannot be written: {folder}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None
