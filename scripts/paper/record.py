"""The tables and figures as they come, in TensorBoard and in files."""

import io
import os
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter


class Record:
    def __init__(self, folder: Path, checked: bool) -> None:
        """Values are held against the paper's if `checked`."""
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.checked, self.writer = folder, checked, SummaryWriter(str(folder))
        self.tables: dict[str, list[str]] = {}
        self.failures: list[str] = []

    def value(
        self,
        table: str,
        name: str,
        found: float,
        expected: float | None = None,
        within: float | None = None,
        layout: str = ".4e",
    ) -> None:
        """`within` is relative to `expected`. Without it, the two only stand side by side."""
        if expected is None:
            return self._row(table, name, f"{found:{layout}}", "", "")
        deviation = abs(found / expected - 1)
        verdict = "" if within is None or not self.checked else "ok" if deviation <= within else "OFF"
        self._row(table, name, f"{found:{layout}}", f"{expected:{layout}}", verdict)

    def at_most(self, table: str, name: str, found: float, limit: float) -> None:
        verdict = "" if not self.checked else "ok" if found <= limit else "OFF"
        self._row(table, name, f"{found:.3g}", f"at most {limit:.3g}", verdict)

    def _row(self, table: str, name: str, *cells: str) -> None:
        header = ["| | torchpod | reference | |", "|---|---|---|---|"]
        self.tables.setdefault(table, header).append(f"| {name} | {' | '.join(cells)} |")
        if cells[-1] == "OFF":
            self.failures.append(f"{table}: {name} is {cells[0]}, not {cells[1]}")

    def figure(self, name: str, figure: Figure) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=90)
        self._write(f"{name}.png", image.getvalue())
        self.writer.add_figure(name, figure)

    def finish(self) -> str:
        """The tables, as Markdown."""
        for title, rows in self.tables.items():
            self.writer.add_text(title, "\n".join(rows))
        self.writer.close()
        text = "\n\n".join(
            f"### {title}\n\n" + "\n".join(rows) for title, rows in sorted(self.tables.items())
        )
        self._write("tables.md", f"{text}\n".encode())
        return text

    def _write(self, name: str, content: bytes) -> None:
        partial = self.folder / f".{name}.partial"
        partial.write_bytes(content)
        os.replace(partial, self.folder / name)
