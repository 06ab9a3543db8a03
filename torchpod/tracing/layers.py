"""torch's operations along axes, as nodes of the graph: products, reductions, normalisations and indexing."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from .graph import Cells, Operand
from .rules import Rule, power
from .trace import NotLowerable

Axes = Sequence[int] | int | None


def _axes(x: Cells, axes: Axes) -> list[int]:
    """None and an empty list mean all."""
    given = [axes] if isinstance(axes, int) else axes or range(len(x.shape))
    return sorted(axis % len(x.shape) for axis in given) if x.shape else []


def _count(x: Cells, axes: Axes) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, axes))


def _reduce(rule: Callable[[Cells], Cells], x: Cells, axes: Axes, keep: bool) -> Cells:
    """`rule` makes a column of a matrix, each of whose rows holds the entries of one result."""
    chosen = _axes(x, axes)
    rows = np.moveaxis(x.ids, chosen, range(-len(chosen), 0)).reshape(-1, _count(x, axes))
    shape = [1 if axis in chosen else size for axis, size in enumerate(x.shape) if keep or axis not in chosen]
    return rule(x.arranged(rows)).reshape(*shape)


def _folded(operation: str, rows: Cells) -> Cells:
    """Combines neighbours in each row until one entry is left. The earlier is always the first operand."""
    while (even := rows.shape[1] // 2 * 2) > 0:
        pairs = rows[:, 0:even:2].apply(operation, rows[:, 1:even:2])
        rows = rows.arranged(np.hstack([pairs.ids, rows.ids[:, even:]]))
    return rows


def _weighted(x: Cells, axes: Axes, keep: bool, weight: float) -> Cells:
    return _reduce(lambda rows: rows.times(x.graph.cells(np.full((rows.shape[1], 1), weight))), x, axes, keep)


def _sum(x: Cells, axes: Axes = None, keep: bool = False, dtype: object = None) -> Cells:
    return _weighted(x, axes, keep, 1.0)


def _mean(x: Cells, axes: Axes = None, keep: bool = False, dtype: object = None) -> Cells:
    return _weighted(x, axes, keep, 1 / _count(x, axes))


def _peak(x: Cells, axes: Axes) -> Cells:
    return _reduce(functools.partial(_folded, "maximum"), x.apply("detach"), axes, True)


def _amax(x: Cells, axes: Axes = None, keep: bool = False) -> Cells:
    """Equal entries share the gradient. Where the peak is NaN none is equal, which gives NaN."""
    winners = x.equals(_peak(x, axes))
    return _sum(x.apply("masked", winners), axes, keep) / _sum(winners, axes, keep)


def _max(x: Cells, axis: int | None = None, keep: bool = False) -> tuple[Cells, None]:
    """Along an axis, the first of equal entries gets the gradient."""
    if axis is None:
        return _amax(x), None
    return _reduce(functools.partial(_folded, "clamp_min"), x, axis, keep), None


def _variance(x: Cells, axes: Axes = None, correction: float | None = None, keepdim: bool = False) -> Cells:
    centred = x - _mean(x, axes, True)
    return _weighted(
        centred * centred, axes, keepdim, 1 / (_count(x, axes) - (1 if correction is None else correction))
    )


def _root(x: Cells, order: float = 2) -> Cells:
    """With the slope zero at zero, which torch gives a norm."""
    zero = x.equals(0)
    return power(x + zero, 1 / order).apply("masked", 1 - zero)


def _with_mean(
    then: Callable[[Cells], Cells],
    x: Cells,
    axes: Axes = None,
    correction: float | None = None,
    keepdim: bool = False,
) -> tuple[Cells, Cells]:
    return then(_variance(x, axes, correction, keepdim)), _mean(x, axes, keepdim)


def _norm(x: Cells, order: float = 2, axes: Axes = None, keep: bool = False, dtype: object = None) -> Cells:
    if order == math.inf:
        return _amax(abs(x), axes, keep)
    if not order > 0:
        raise NotLowerable(f"takes a norm of order {order}")
    return _root(_sum(power(x if order == 2 else abs(x), order), axes, keep), order)


def _logsumexp(x: Cells, axes: Axes, keep: bool = False) -> Cells:
    peak = _peak(x, axes)
    logarithm = _sum((x - peak).apply("exp"), axes, keep).apply("log")
    return logarithm + peak.reshape(*logarithm.shape)


def _softmax(x: Cells, axis: int, half_to_float: object = False) -> Cells:
    weights = (x - _peak(x, axis)).apply("exp")
    return weights / _sum(weights, axis, True)


def _cumsum(x: Cells, axis: int, dtype: object = None) -> Cells:
    moved, size = np.moveaxis(x.ids, axis, -1), x.shape[axis]
    sums = x.arranged(moved.reshape(-1, size)).times(x.graph.cells(np.triu(np.ones((size, size)))))
    return x.arranged(np.moveaxis(sums.ids.reshape(moved.shape), -1, axis))


def _standardised(x: Cells, axes: Axes, eps: float) -> Cells:
    centred = x - _mean(x, axes, True)
    return centred * power(_mean(centred * centred, axes, True) + eps, -0.5)


def _affine(x: Cells, weight: Cells | None, bias: Cells | None) -> Cells:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _by_channel(x: Cells, values: Cells | None) -> Cells | None:
    return None if values is None else values.reshape(-1, *[1] * (len(x.shape) - 2))


def _layer_norm(
    x: Cells, shape: Sequence[int], weight: Cells | None, bias: Cells | None, eps: float
) -> tuple[Cells]:
    return (_affine(_standardised(x, range(-len(shape), 0), eps), weight, bias),)


def _group_norm(x: Cells, weight: Cells | None, bias: Cells | None, *sizes: float) -> tuple[Cells]:
    *_, groups, eps = sizes
    normal = _standardised(x.reshape(x.shape[0], int(groups), -1), -1, eps).reshape(*x.shape)
    return (_affine(normal, _by_channel(x, weight), _by_channel(x, bias)),)


def _batch_norm(x: Cells, *arguments: Cells | None | float) -> tuple[Cells]:
    *tensors, training, _, eps = arguments
    weight, bias, mean, variance = (_by_channel(x, t) if isinstance(t, Cells) else None for t in tensors)
    assert isinstance(eps, float)
    if mean is None or variance is None:
        return (_affine(_standardised(x, [0, *range(2, len(x.shape))], eps), weight, bias),)
    if training:
        raise NotLowerable("updates the statistics of a batch norm")
    return (_affine((x - mean) * power(variance + eps, -0.5), weight, bias),)


def _addmm(bias: Cells, left: Cells, right: Cells, beta: float = 1, alpha: float = 1) -> Cells:
    return (left * alpha).times(right, bias * beta if beta else None)


def _linear(x: Cells, weight: Cells, bias: Cells | None = None) -> Cells:
    rows = x.reshape(-1, x.shape[-1]).times(weight.arranged(weight.ids.T), bias)
    return rows.reshape(*x.shape[:-1], weight.shape[0])


def _glu(x: Cells, axis: int = -1) -> Cells:
    value, gate = map(x.arranged, np.split(x.ids, 2, axis))
    return value * gate.apply("sigmoid")


def _convolution(x: Cells, weight: Cells, bias: Cells | None, *options: Sequence[int]) -> Cells:
    """A product with the patches of `x`. Cell 0, with which they are padded, is zero."""
    strides, padding, dilations, transposed, _, groups = options
    if transposed or groups != 1:
        raise NotLowerable("has a transposed or grouped convolution")
    axes = tuple(range(2, len(x.shape)))
    padded = np.pad(x.ids, [(0, 0), (0, 0), *((p, p) for p in np.broadcast_to(padding, len(axes)))])
    spans = (np.array(weight.shape[2:]) - 1) * dilations + 1
    steps = (
        slice(None, None, step)
        for option in (strides, dilations)
        for step in np.broadcast_to(option, len(axes))
    )
    windows = np.lib.stride_tricks.sliding_window_view(padded, tuple(spans), axes)  # type: ignore[call-overload]
    patches = np.moveaxis(windows[:, :, *steps], 1, axes[-1])
    kernel = weight.ids.reshape(weight.shape[0], -1).T
    result = x.arranged(patches.reshape(-1, len(kernel))).times(x.arranged(kernel), bias)
    return x.arranged(np.moveaxis(result.ids.reshape(*patches.shape[: len(axes) + 1], -1), -1, 1))


def _rearranging(name: str, data: Sequence[int] = (0,)) -> Callable[..., Cells]:
    """The operation itself, run on the cells of the arguments at the places `data`. Any others are indices."""

    def convert(value: object, is_data: bool) -> object:
        if isinstance(value, list):
            return [convert(item, is_data) for item in value]
        if not isinstance(value, Cells):
            return value
        if is_data:
            return torch.from_numpy(value.ids.copy())
        if value.known is None:
            raise NotLowerable(f"indexes by values that are not fixed (aten.{name})")
        return torch.from_numpy(value.known)

    def rule(*arguments: object, **options: object) -> Cells:
        first = arguments[0][0] if isinstance(arguments[0], list) else arguments[0]
        assert isinstance(first, Cells)
        converted = (convert(value, place in data) for place, value in enumerate(arguments))
        return first.arranged(getattr(torch.ops.aten, name)(*converted, **options).numpy())

    return rule


def _pad(x: Cells, widths: Sequence[int], value: float = 0) -> Cells:
    return _rearranging("constant_pad_nd")(x, widths, int(x.graph.cells(value).ids))


def _index_put(x: Cells, indices: list[Cells | None], values: Cells, accumulate: bool = False) -> Cells:
    if accumulate:
        raise NotLowerable("accumulates with aten.index_put")
    mask = indices[0]
    if (
        mask is not None
        and mask.known is None
        and mask.is_mask
        and len(indices) == 1
        and values.ids.size == 1
    ):
        # x[x < 0] = 0
        return mask[(..., *[None] * (len(x.shape) - len(mask.shape)))].choose(values.reshape(), x)
    return _rearranging("index_put", (0, 2))(x, indices, values)


def _scatter(x: Cells, axis: int, index: Cells, source: Operand) -> Cells:
    if not isinstance(source, Cells):
        source = x.graph.cells(np.full(index.shape, source))
    return _rearranging("scatter", (0, 3))(x, axis, index, source)


_MOVES = "cat stack index index_select gather take flip roll repeat tril triu diag_embed masked_select"
_PADS = "reflection_pad1d replication_pad1d"

LAYERS: dict[str, Rule] = {
    **{name: _rearranging(name) for name in (*_MOVES.split(), *_PADS.split())},
    **{name: _rearranging(name, (0, 1)) for name in ("slice_scatter", "select_scatter")},
    "index_copy": _rearranging("index_copy", (0, 3)),
    "constant_pad_nd": _pad,
    "index_put": _index_put,
    "scatter": _scatter,
    # Products
    "mm": Cells.times,
    "bmm": Cells.times,
    "linear": _linear,
    "addmm": _addmm,
    "baddbmm": _addmm,
    "mv": lambda matrix, x: matrix.times(x[:, None])[:, 0],
    "addmv": lambda bias, matrix, x, **factors: _addmm(bias[..., None], matrix, x[:, None], **factors)[:, 0],
    "dot": lambda x, y: _sum(x * y),
    "convolution": _convolution,
    # Reductions
    "sum": _sum,
    "mean": _mean,
    "prod": lambda x, axis=None, keep=False, dtype=None: _reduce(
        functools.partial(_folded, "mul"), x, axis, keep
    ),
    "amax": _amax,
    "amin": lambda x, *options: -_amax(-x, *options),
    "max": _max,
    "min": lambda x, *options: (-_max(-x, *options)[0], None),
    "any": lambda x, *options: _sum(1 - x.equals(0), *options) > 0,
    "all": lambda x, *options: _sum(x.equals(0), *options).equals(0),
    "var": _variance,
    "var_mean": functools.partial(_with_mean, lambda variance: variance),
    "std_mean": functools.partial(_with_mean, _root),
    "std": lambda x, *axes, **options: _root(_variance(x, *axes, **options)),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "cumsum": _cumsum,
    # Normalisations and gates
    "_softmax": _softmax,
    "_log_softmax": lambda x, axis, half_to_float: x - _logsumexp(x, axis, True),
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm": _batch_norm,
    "glu": _glu,
}
