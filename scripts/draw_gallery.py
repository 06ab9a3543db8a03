"""Runs the studies that ship, and rewrites their rows in docs/gallery.md and their pictures."""

import argparse
import os
import re
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpod as tp
from torchpod.cache import cache_folder
from torchpod.report.summary import Summary
from torchpod.study.source import shipped

DOCS = Path(__file__).parents[1] / "docs"


def largest(errors: Iterable[float | None]) -> str:
    known = [error for error in errors if error is not None]
    return f"{max(known):.1e}".replace("e-0", "e-")


def row(name: str, summary: Summary, seconds: float) -> str:
    runs = summary["validation"]
    cells = [
        f"[`{name}`](images/gallery-{name}.png)",
        f"{summary['nodes'] * len(summary['species']):,}",
        str(len(summary["training"])),
        str(summary["modes"]),
        largest(error for run in runs for error in run["species_errors"].values()),
        largest(run["H1"] for run in runs),
        largest(run["projection_H1"] for run in runs),
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def write(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def draw(name: str, logdir: Path) -> str:
    """Writes the study's picture and its row, and gives the row."""
    began = time.process_time()
    summary = tp.run_study(name, logdir=logdir, progress=True).summary
    seconds = time.process_time() - began
    if summary["failures"]:
        raise SystemExit(f"{name} fails, so its row is left as it was: {summary['failures'][0]}")
    events = EventAccumulator(str(summary["logdir"]), size_guidance={"images": 0}).Reload()
    worst = events.Images("figures/fields")[-1]
    write(DOCS / f"images/gallery-{name}.png", worst.encoded_image_string)
    page, line = DOCS / "gallery.md", row(name, summary, seconds)
    old = re.compile(rf"^\| \[?`{name}`.*", re.MULTILINE)
    write(page, old.sub(line, page.read_text(encoding="utf-8")).encode())
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the studies; all if none is given")
    names = parser.parse_args().names or list(shipped())
    if unknown := set(names) - set(shipped()):
        parser.error(f"there is no study {min(unknown)!r}. The studies are {', '.join(shipped())}")
    compiled = cache_folder() / "compiled"
    compiled.mkdir(parents=True, exist_ok=True)
    # A cache with the compiled code but no solves, since those would shorten the times.
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "compiled").symlink_to(compiled)
        os.environ["TORCHPOD_CACHE"] = folder
        for name in names:
            print(draw(name, Path(folder) / "logs"), flush=True)


if __name__ == "__main__":
    main()
