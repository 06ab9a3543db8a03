"""Fast, differentiable reduced models of parametric reaction-diffusion equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

# Names load on first use, so that `torchpod --help` does not wait for torch.
_HOMES = {
    "Field": "problems.fields",
    "FullModel": "full.model",
    "Output": "problems.outputs",
    "ReactionDiffusion": "problems.reaction_diffusion",
    "ReducedModel": "reduced.model",
    "Signal": "signals",
    "SolverError": "errors",
    "StateSpace": "reduced.deploy.state_space",
    "Stepper": "reduced.deploy.stepper",
    "Trajectory": "full.trajectory",
    "deim_points": "reduction.hyperreduction.points",
    "greedy": "study.greedy",
    "load": "reduced.loading",
    "plot": "report.plot",
    "pod": "reduction.pod.decomposition",
    "problems": "problems",
    "read_matrix": "files.matrices",
    "read_mesh": "files.meshes",
    "read_signal": "files.signals",
    "read_snapshots": "files.snapshots",
    "reduce": "reduction.reduce",
    "run_study": "study.run",
    "validate": "report.validation",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from . import problems as problems
    from .errors import SolverError as SolverError
    from .files.matrices import read_matrix as read_matrix
    from .files.meshes import read_mesh as read_mesh
    from .files.signals import read_signal as read_signal
    from .files.snapshots import read_snapshots as read_snapshots
    from .full.model import FullModel as FullModel
    from .full.trajectory import Trajectory as Trajectory
    from .problems.fields import Field as Field
    from .problems.outputs import Output as Output
    from .problems.reaction_diffusion import ReactionDiffusion as ReactionDiffusion
    from .reduced.deploy.state_space import StateSpace as StateSpace
    from .reduced.deploy.stepper import Stepper as Stepper
    from .reduced.loading import load as load
    from .reduced.model import ReducedModel as ReducedModel
    from .reduction.hyperreduction.points import deim_points as deim_points
    from .reduction.pod.decomposition import pod as pod
    from .reduction.reduce import reduce as reduce
    from .report.plot import plot as plot
    from .report.validation import validate as validate
    from .signals import Signal as Signal
    from .study.greedy import greedy as greedy
    from .study.run import run_study as run_study


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchpod' has no attribute {name!r}")
    module = import_module(f".{_HOMES[name]}", __name__)
    globals()[name] = module if name == _HOMES[name] else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
