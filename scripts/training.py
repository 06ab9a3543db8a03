"""What the training scripts share: their options, their start under torchrun, their logs and a checkpoint."""

import argparse
import os
import pickle
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

import torch
import torch.distributed as dist
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

_FREE = ("device", "logdir", "epochs")  # these may change when a run resumes

State = dict[str, Any]  # what `torch.load` and `state_dict()` give


class Stateful(Protocol):
    """A module, an optimiser or a schedule."""

    def state_dict(self) -> State: ...
    def load_state_dict(self, state: State, /) -> object: ...


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} must be 1 or more")
    return int(text)


def size(text: str) -> float:
    if not 0 <= float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} must be finite, and 0 or more")
    return float(text)


def device(text: str) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=text).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise argparse.ArgumentTypeError(f"{text!r} cannot compute in float64 here. Use 'cpu'.") from None
    return torch.device(text)


def options(name: str, description: str | None, *, epochs: int, cells: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--device", type=device, default="cpu", help="a torch device")
    parser.add_argument("--seed", type=int, default=0, help="for all that is random")
    parser.add_argument("--logdir", type=Path, default=f"logs/{name}", help="for logs and the checkpoint")
    parser.add_argument("--epochs", type=count, default=epochs, help="in all, resumed ones included")
    parser.add_argument("--cells", type=count, default=cells, help="along a side of the mesh")
    return parser


def launch(main: Callable[[argparse.Namespace], object], arguments: argparse.Namespace) -> None:
    """Under torchrun, each process joins the group and takes its own GPU, if it is to use one."""
    if dist.is_torchelastic_launched():
        if arguments.device.type == "cuda":
            arguments.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(arguments.device)
        dist.init_process_group("nccl" if arguments.device.type == "cuda" else "gloo")
    main(arguments)
    if dist.is_initialized():
        dist.destroy_process_group()


class Checkpoint:
    """`checkpoint.pt` in the log folder. Making one reads and checks it, so do that before any long work."""

    def __init__(self, arguments: argparse.Namespace, script: dict[str, object]) -> None:
        """The settings are the options and the constants among the script's `globals()`."""
        self.path: Path = arguments.logdir / "checkpoint.pt"
        self.settings = {
            "script": Path(str(script["__file__"])).name,
            **{f"--{name}": str(value) for name, value in vars(arguments).items() if name not in _FREE},
            **{name: repr(value) for name, value in script.items() if name.isupper()},
        }
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SystemExit(f"--logdir {arguments.logdir} cannot be a folder: {error.strerror}.") from None
        self.saved: State = self._read() if self.path.exists() else {"epoch": 0}
        self.epoch: int = self.saved["epoch"]
        self.last: int = arguments.epochs
        if self.epoch > self.last:
            raise self._refusal(f"is at epoch {self.epoch}, beyond --epochs {self.last}")

    def _read(self) -> State:
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            before = {name: saved["settings"].get(name) for name in self.settings}
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError, LookupError, TypeError, ValueError):
            raise self._refusal("is damaged, or is no checkpoint of these scripts") from None
        for name, value in self.settings.items():
            if before[name] != value:
                raise self._refusal(f"was made with {name} = {before[name]}, not {value}")
        return saved

    def _refusal(self, reason: str) -> SystemExit:
        return SystemExit(
            f"{self.path} {reason}. Give another --logdir, or delete that folder to start anew."
        )

    def remaining(self, shown: bool = True) -> Iterable[int]:
        """The epochs still to do, counted from 1, with a progress bar on a terminal."""
        epochs, hidden = range(self.epoch + 1, self.last + 1), not (shown and sys.stderr.isatty())
        return tqdm(epochs, "Epochs", self.last, initial=self.epoch, leave=False, disable=hidden)

    def restore(self, **parts: Stateful) -> None:
        """Loads each module or optimiser from its saved state, if there is one."""
        for name, part in parts.items() if self.epoch else ():
            part.load_state_dict(self.saved[name])

    def save(self, epoch: int, **parts: Stateful) -> None:
        """The old checkpoint stays until the new one is whole."""
        state = {name: part.state_dict() for name, part in parts.items()}
        temporary = self.path.with_suffix(f".{os.getpid()}.partial")
        try:
            with open(temporary, "wb") as file:
                torch.save({"settings": self.settings, "epoch": epoch, **state}, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self.path)
        finally:
            temporary.unlink(missing_ok=True)

    def writer(self) -> SummaryWriter:
        """TensorBoard hides what an interrupted run logged after its last checkpoint."""
        return SummaryWriter(str(self.path.parent), purge_step=self.epoch + 1)
