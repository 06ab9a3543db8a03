"""Reading a state: the step from coefficients c to z, and then values at points and means, at no mesh cost."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..arguments import TensorLike, as_tensor, check_names
from ..precision import full_precision
from ..problems.grid import Grid, named_average
from ..problems.outputs import point_weights
from ..signals import Signal
from .equations import Equations
from .parameters import Mu, Values, batch_of, batch_shapes, columns_at, joined, signals_of
from .solution import Solution

Coefficients = TensorLike | Solution  # which brings its own mu and t


class Points(nn.Module):
    """Owns the coordinates `x` at which a section's formulas are evaluated."""

    x: Tensor

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.register_buffer("x", x)


class Lift(Points):
    """Puts the lift's coefficients before those of the modes. It keeps the defaults, and so reads the arguments."""

    defaults: Tensor

    def __init__(self, equations: Equations, x: Tensor, defaults: Tensor, modes: int) -> None:
        super().__init__(x)
        section, self.jumps = equations.sections["lift"], equations.wall_jumps
        self.section, self.names, self.width, self.modes = section, section.parameters, section.width, modes
        self.register_buffer("defaults", defaults)

    def tensor(self, value: TensorLike, name: str) -> Tensor:
        """`value` with the model's dtype and device."""
        return _as_tensor(value, name, self.x, self.x.dtype)

    def resolve(self, mu: Mu) -> Values:
        """Every parameter's value, in order."""
        given, defaults = check_names(mu, self.names), self.defaults
        values: dict[str, Tensor | Signal] = {}
        for name, default in zip(self.names, defaults.unbind(), strict=True):
            value = given[name] if name in given else default  # noqa: SIM401 (a ParameterDict under torch.compile)
            if isinstance(value, Signal):
                fits = value.values.dtype == defaults.dtype and value.values.device == defaults.device
                values[name] = value if fits else value.to(defaults.device, defaults.dtype)
            else:
                values[name] = (
                    value
                    if value is default
                    else _as_tensor(value, f"mu[{name!r}]", defaults, defaults.dtype)
                )
        return values

    def coefficients(self, c: TensorLike, name: str) -> Tensor:
        c = self.tensor(c, name)
        if c.ndim == 0 or c.shape[-1] != self.modes:
            raise ValueError(
                f"{name} has shape {tuple(c.shape)}, but the model has {self.modes} modes. It must be "
                "coefficients: project() makes them from states."
            )
        return c

    def times(self, t: TensorLike, shape: Sequence[int], name: str) -> Tensor:
        """`t` in float64, ready to broadcast against the leading axes `shape` of states or coefficients."""
        times = _as_tensor(t, "t", self.x, torch.float64)
        if times.numel() == 1:
            return times.reshape(()) if times.ndim else times
        if times.ndim > len(shape) or any(
            n != 1 and n != m for n, m in zip(times.shape, shape, strict=False)
        ):
            raise ValueError(
                f"t has shape {tuple(times.shape)}. Give one time, or one for each along the first axis of {name}."
            )
        return times.reshape(*times.shape, *[1] * (len(shape) - times.ndim))

    def at(
        self, shape: Sequence[int], mu: Mu, t: TensorLike | None, name: str, c: Tensor | None = None
    ) -> Tensor:
        """The lift's coefficients for states or coefficients whose leading axes are `shape`.

        A member whose `c` is NaN passes no gradient to the times and parameters, which it may share with others.
        """
        values = self.resolve(mu)
        if t is None and self.section.depends_on_time(signals_of(values)):
            raise ValueError(
                "t is required, since the boundary values depend on time. Give one, or one for each."
            )
        times = self.times(0.0 if t is None else t, shape, name)
        batch_of({name: shape, **batch_shapes(values)})
        times = self.jumps.before(times, values, self.section.split(self.x))
        if c is None or not self.width:
            return self.section.values(self.x, times, columns_at(values)(times))
        times = _detached_at_nan(times, c[..., 0])
        columns = [_detached_at_nan(column, c[..., :1]) for column in columns_at(values)(times)]
        return self.section.values(self.x, times, columns)

    def forward(self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None) -> Tensor:
        if isinstance(c, Solution):
            z = self.forward(c.coefficients, c.mu if mu is None else mu, c.t if t is None else t)
            if (earlier := c._origin.earlier) is None or mu is not None or t is not None:
                return z
            first = self.forward(earlier.coefficients, earlier.mu, earlier.t)
            times = self.times(c.t, z.shape[:-1], "c").expand(z.shape[:-1])
            return torch.where((times == times[:1])[..., None] & ~z.isnan(), first, z)
        c = self.coefficients(c, "c")
        theta = self.at(c.shape[:-1], mu, t, "c", c)
        return joined([theta, c]) if self.width else c


def _detached_at_nan(x: Tensor, c: Tensor) -> Tensor:
    followed = x.requires_grad or torch._C._are_functorch_transforms_active()
    return torch.where(c.isnan(), x.detach(), x) if followed else x


def _as_tensor(value: TensorLike, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
    if isinstance(value, (float, int)):  # torch.compile in torch 2.6 cannot trace a union
        return like.new_full((), value + 0.0, dtype=dtype)
    return as_tensor(value, name, like.device, dtype)


class Probe(nn.Module):
    """Values at fixed points: `(c, mu=None, t=None)` gives `(..., species, points)`."""

    readings: Tensor

    def __init__(self, lift: Lift, readings: Tensor) -> None:
        super().__init__()
        self.lift = lift
        self.register_buffer("readings", readings)

    def forward(self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None) -> Tensor:
        with full_precision(self.readings.device):
            return torch.tensordot(self.lift(c, mu, t), self.readings, 1)


def readings_at(points: TensorLike, basis: Tensor, grid: Grid | None) -> Tensor:
    """`(entries, species, points)`: the values of the basis."""
    nodes, weights = point_weights(points, grid, basis.device)
    return (basis[..., nodes] * weights).sum(dim=-1).to(basis.dtype)


def place_means(basis: Tensor, grid: Grid | None) -> Tensor:
    """`(places, entries, species)`."""
    averages = grid.averages.values() if grid is not None and grid.averages else ()
    means = basis.new_zeros(len(averages), *basis.shape[:2])
    for k, (nodes, weights) in enumerate(averages):
        means[k] = basis.detach()[..., torch.from_numpy(nodes).to(basis.device)] @ basis.new_tensor(weights)
    return means


def place_index(over: str, grid: Grid | None) -> int:
    if grid is None:
        raise ValueError(f"over={over!r} needs a mesh, which a model from matrices lacks. Index its states.")
    named_average(grid, over)
    return list(grid.averages or ()).index(over)
