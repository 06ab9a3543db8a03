"""The Bode plot and the step response of a state space."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arguments import TensorLike, as_array, as_tensor
from ..reduced.deploy.state_space import StateSpace
from .canvas import THUMBNAIL, new_figure

_POINTS = 300
_MARGIN = 10.0  # the factor by which the axes reach beyond the slowest and the fastest pole
_RESTING = 1e-10  # of the fastest pole. A slower one is that of a closed body, and sets no scale.
_GROWTH = 5.0  # e-foldings of an unstable mode that are shown
_RINGING = 0.5  # a pole with less damping than this makes the axis of time linear
_DEPTH = 1e-8  # of an output's greatest gain. Below it the phase of a reduced model is noise.
_SPAN = 100  # times that are further apart than this factor get a logarithmic axis


def responses_figure(
    system: StateSpace, omega: TensorLike | None, t: TensorLike | None, given: list[Axes] | None
) -> Figure:
    """A column for each input, and a curve for each output."""
    if omega is None and t is None:
        omega, t = _ranges(system)
    rows = [] if omega is None else _bode(system, _ascending(omega, "omega"))
    if t is not None:
        times = _ascending(t, "t")
        rows.append((times, as_array(system.step_response(times)), "t", "step response"))
    count = len(system.inputs)
    if given is None:
        figure = new_figure((THUMBNAIL[0] * count, 0.8 + 1.9 * len(rows)))
        given = list(figure.subplots(len(rows), count, squeeze=False).ravel())
    if len(given) != len(rows) * count:
        raise ValueError(
            f"ax has {len(given)} axes. Give {len(rows)} rows of {count}, a column for each input."
        )
    for k, axes in enumerate(given):
        (x, y, across, up), column = rows[k // count], k % count
        lines = axes.plot(x, y[:, :, column], marker="." if len(x) == 1 else "")
        if across != "t" or _is_geometric(x):
            axes.set_xscale("log", nonpositive="mask")
        if up == "gain" and (y[:, :, column] > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        elif up.startswith("phase"):
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.5, 3, 4.5, 9, 10]))
        axes.set(xlabel=across, ylabel=up)
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        if k < count:
            axes.set_title(f"from {system.inputs[column]}", parse_math=False)
        if k == 0:
            for text in axes.legend(lines, system.outputs, fontsize="small").get_texts():
                text.set_parse_math(False)
    return given[0].figure.figure


def _ascending(values: TensorLike, name: str) -> np.ndarray:
    return np.sort(np.atleast_1d(as_array(as_tensor(values, name, "cpu"))))


def _is_geometric(times: np.ndarray) -> bool:
    later = times[times > 0]
    return len(later) > 2 and np.median(later) < later[-1] / 10 and later[-1] > _SPAN * later[0]


def _bode(system: StateSpace, omega: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, str, str]]:
    response = system.frequency_response(omega).numpy(force=True)
    gain, phase = abs(response), np.degrees(np.unwrap(np.angle(response), axis=0))
    phase[gain <= _DEPTH * gain.max(axis=0)] = np.nan
    return [(omega, gain, "ω in rad/s", "gain"), (omega, phase, "ω in rad/s", "phase in degrees")]


def _ranges(system: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and times that cover the poles."""
    poles = np.linalg.eigvals(as_array(system.A))
    poles = poles[abs(poles) > _RESTING * abs(poles).max(initial=0)]
    drifts = len(poles) < len(system.A)
    poles = poles if len(poles) else np.array([-1.0])
    slowest, fastest = abs(poles).min(), abs(poles).max()
    ringing = poles[abs(poles.real) < _RINGING * abs(poles)]
    peaks = abs(ringing[ringing.real != 0].imag)
    omega = np.union1d(np.geomspace(slowest / _MARGIN / 3, fastest * 3, _POINTS), peaks)
    end = _MARGIN / max(abs(poles.real).min(), slowest / _MARGIN)
    if poles.real.max() > 0:
        end = min(end, _GROWTH / poles.real.max())
    if drifts or (abs(ringing) < _MARGIN * slowest).any() or end * fastest < _SPAN:
        return omega, np.linspace(0, end, _POINTS)
    return omega, np.geomspace(1 / fastest, end, _POINTS)
