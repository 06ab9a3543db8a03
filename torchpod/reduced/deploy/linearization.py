"""The state space of a reduced model about one point.

Its state is x = c + theta S, the projection of the whole state, with the S of that point. In c alone a wall value would
act through its time derivative, which a state space cannot hold.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...arguments import check_finite, with_coefficients
from ...errors import check_choice, warn
from ...signals import Signal
from ..outputs import OutputMatrix
from ..parameters import Values, batch_shapes, joined
from ..system import System
from .state_space import StateSpace

_TIED = 1e-9  # of a value: nodes that are nearer to an extreme differ by rounding
_FLAT = 1e-3  # of the differences that the inputs can make in a region: less is the model's own error
_ALIKE = 1e-2  # of a response: nodes that differ by less serve equally well
_LEAK = 1e-10  # of the fastest rate, which gives a closed body a steady response too


def check_inputs(inputs: object, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(inputs, str) or not isinstance(inputs, Sequence):
        raise TypeError(f"inputs={inputs!r:.60} must be a list of parameters, such as {list(names[:1])}.")
    inputs = with_coefficients(inputs, names)
    for name in inputs:
        check_choice("inputs: parameter", name, names)
    if not inputs or len(set(inputs)) < len(inputs):
        raise ValueError(f"inputs={list(inputs)} must name at least one parameter, and none twice.")
    return tuple(inputs)


def one_point(mu: Values, t: Tensor | None) -> dict[str, Tensor]:
    """The values of one member. Signals are read at the time `t`."""
    if shapes := batch_shapes(mu):
        name, shape = next(iter(shapes.items()))
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but linearize takes one point a call. Loop over them."
        )
    point = {}
    for name, value in mu.items():
        if isinstance(value, Signal) and t is None:
            raise ValueError(
                f"mu[{name!r}] is a signal. Give a number, or give at= a solution, which has a time."
            )
        point[name] = value.at(t) if isinstance(value, Signal) else value  # type: ignore[arg-type]
        check_finite(point[name], f"mu[{name!r}]")
    return point


def linearize(
    system: System, inputs: Sequence[str], outputs: OutputMatrix, mu: dict[str, Tensor], t: Tensor, c: Tensor
) -> StateSpace:
    """About the coefficients `c` at the time `t`. It is differentiable in `c`, `mu` and what the rate holds."""
    grad_mode = torch.is_grad_enabled()
    # Autograd cannot keep what was made in inference mode.
    with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
        system, t = system.snapshot(), t.clone()
        mu = {name: value.clone() for name, value in mu.items()}
    size, u0 = len(c), torch.stack([mu[name] for name in inputs])
    theta, shift = system.section("lift", t, mu), system.mass(mu, t, c).lift_shift

    def moved(u: Tensor) -> Values:
        return {**mu, **dict(zip(inputs, u.unbind(-1), strict=True))}

    a, b = _jacobians(lambda c, u: system.rate_of_modes(moved(u))(t, c), size, c, u0)
    (walls,) = _jacobians(lambda u: system.section("lift", t, moved(u)), len(theta), u0)
    if not bool(a.isfinite().all() and b.isfinite().all() and walls.isfinite().all()):
        raise ValueError(
            "The equations have no finite derivative at this point, as a root has none at zero. Give another mu or at."
        )
    # At a fixed x, an input that moves a wall moves c the other way.
    direct = torch.cat([walls, -shift.T @ walls])
    b, z = b + a @ direct[len(theta) :], joined([theta, c])
    rows = torch.stack(
        [
            block[0]
            if len(block) == 1
            else block[_extreme(system, name, kind, block, z, a, b, direct, inputs)]
            for name, kind, block in zip(outputs.names, outputs.kinds, outputs.blocks, strict=True)
        ]
    )
    point = c + theta @ shift, u0, torch.stack(list(outputs(z).values()))
    return StateSpace(
        a, b, rows[:, len(theta) :], rows @ direct, *point, inputs=inputs, outputs=outputs.names
    )


def _jacobians(function: Callable[..., Tensor], rows: int, *points: Tensor) -> list[Tensor]:
    """Each `(rows, len(point))`, from one pass back through a batch of copies."""
    tracked = torch.is_grad_enabled() and function(*points).requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        copies = [x.expand(rows, -1).clone() for x in points]
        copies = [x if x.requires_grad else x.requires_grad_() for x in copies]
        total = function(*copies).expand(rows, rows).diagonal().sum()
        if not total.requires_grad:
            return [torch.zeros_like(x) for x in copies]
        return list(torch.autograd.grad(total, copies, create_graph=tracked, materialize_grads=True))


@torch.no_grad()
def _extreme(
    system: System,
    name: str,
    kind: str,
    block: Tensor,
    z: Tensor,
    a: Tensor,
    b: Tensor,
    direct: Tensor,
    inputs: Sequence[str],
) -> int:
    """The row of the extreme. Of several that tie, as in a body at rest, the one that leads once the inputs rise."""
    block, z, a, b, direct = (x.double() for x in (block if kind == "max" else -block, z, a, b, direct))
    low, high = system.arrays["parameter_ranges"][[system.structure.parameters.index(n) for n in inputs]].T
    leak = _LEAK * a.abs().max().clamp_min(1e-100) * torch.eye(len(a), dtype=a.dtype, device=a.device)
    steady = torch.linalg.solve_ex(leak - a, b)[0].nan_to_num(0.0, 0.0, 0.0)
    values, rises = block @ z, block @ direct + block[:, -len(a) :] @ steady
    depths, reach = values.max() - values, rises * (high - low)
    is_flat = depths.max() <= _FLAT * (reach.amax(dim=0) - reach.amin(dim=0)).max()
    rounding = max(_TIED, 10 * torch.finfo(high.dtype).eps) * values.abs().max()
    tied = ((depths <= rounding) | is_flat).nonzero()[:, 0]
    # An input may do nothing here, as a heat transfer coefficient at rest. Its rounding must not choose the node.
    effects = reach.abs().amax(dim=0)
    rises = rises[tied][:, (effects >= _FLAT * effects.max()) | (high == low)]
    sizes = rises.abs().amax(dim=0).clamp_min(1e-300)
    best = int((rises / sizes).sum(dim=1).argmax())
    if bool((rises.amax(dim=0) - rises[best] > _ALIKE * sizes).any()):
        warn(
            f"outputs[{name!r}] has its extreme at several nodes here, which answer the inputs differently. The state "
            "space follows one of them. Linearize about a state with one extreme, or give an output for each place."
        )
    return int(tied[best])
