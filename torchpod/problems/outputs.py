"""Outputs: single numbers of a state, as the user names them and as they read the nodes.

An `Output` is plain data that knows no model. On a model's nodes it becomes a `Functional`, whose `rows` are linear
in the state: one for a mean, a point or a sum, and one for each node of an extreme's region.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..arguments import TensorLike, as_array, as_tensor, check_finite
from ..errors import check_choice, choices
from .grid import Grid, named_average

KINDS = ("mean", "max", "min")


class Output:
    """One number of a state, for `measure`. Give at most one of `over`, `at` and `weights`.

    Args:
        species: It may be left out where there is one.
        over: A region or a boundary. Left out, the whole domain.
        at: The coordinates of a point.
        weights: `(nodes,)`, in the order of `fom.nodes`. The output is their sum with the nodal values.
        kind: "mean", or "max" or "min" for the extreme among the nodes.
    """

    species: str | None
    over: str | None
    at: tuple[float, ...] | None
    weights: np.ndarray | None
    kind: str
    _hash: int

    def __init__(
        self,
        species: str | None = None,
        *,
        over: str | None = None,
        at: TensorLike | None = None,
        weights: TensorLike | None = None,
        kind: str = "mean",
    ) -> None:
        for name, value in (("species", species), ("over", over)):
            if not isinstance(value, str | None):
                raise TypeError(f"Output: {name}={value!r:.60} must be one name, as text.")
        check_choice("Output: kind", kind, KINDS)
        given = [name for name, v in (("over", over), ("at", at), ("weights", weights)) if v is not None]
        if len(given) > 1:
            raise ValueError(f"Output: {given[0]} and {given[1]} are both given. Keep one.")
        if kind != "mean" and given not in ([], ["over"]):
            raise ValueError(
                f"Output: kind={kind!r} needs a region, but {given[0]} gives one number. Leave one of them out."
            )
        point = None if at is None else tuple(_vector(at, "at", "the coordinates of one point").tolist())
        vector = None if weights is None else _vector(weights, "weights", "one for each node")
        # Not of text, whose hash differs between processes.
        digest = zlib.crc32(ascii((species, over, point, kind)).encode())
        digest = digest if vector is None else zlib.crc32(vector.tobytes(), digest)
        vars(self).update(species=species, over=over, at=point, weights=vector, kind=kind, _hash=digest)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An Output's {name} cannot be changed. Make another.")

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Output) or self._description() != other._description():
            return False
        return self.weights is other.weights or np.array_equal(self.weights, other.weights)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        parts = [repr(self.species)] * (self.species is not None)
        parts += [f"{name}={v!r}" for name, v in (("over", self.over), ("at", self.at)) if v is not None]
        parts += [] if self.weights is None else [f"weights=<{len(self.weights):,} values>"]
        return f"Output({', '.join(parts + [f'kind={self.kind!r}'] * (self.kind != 'mean'))})"

    def _description(self) -> dict[str, Any]:
        return {
            "species": self.species,
            "over": self.over,
            "at": self.at and list(self.at),
            "kind": self.kind,
        }


def _vector(value: Any, name: str, meaning: str) -> np.ndarray:
    tensor = as_tensor(value.toarray() if sp.issparse(value) else value, f"Output: {name}", "cpu")
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"Output: {name} requires a gradient, but an output is fixed. Give {name}.detach().")
    if tensor.numel() == 0 or tensor.numel() != max(tensor.shape, default=1):
        raise ValueError(f"Output: {name} has shape {tuple(tensor.shape)}. Give a vector, {meaning}.")
    tensor = tensor.to_dense().flatten()
    check_finite(tensor, f"Output: {name}")
    vector = as_array(tensor) + 0.0
    vector.flags.writeable = False
    return vector


Outputs = Mapping[str, Output]


def check_outputs(outputs: object) -> dict[str, Output]:
    if not isinstance(outputs, Mapping):
        raise TypeError(
            f"outputs must map names to Outputs, as in {{'hottest': tp.Output(kind='max')}}, not be {outputs!r:.60}."
        )
    for name, output in outputs.items():
        if not isinstance(name, str) or not isinstance(output, Output):
            raise TypeError(f"outputs[{name!r}] = {output!r:.60} must be a tp.Output, and its name text.")
    return dict(outputs)


def to_plain(outputs: Outputs) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """For a file: JSON, and the weights under the names "0", "1" and so on of their outputs' positions."""
    arrays = {str(k): o.weights.copy() for k, o in enumerate(outputs.values()) if o.weights is not None}
    plain = {name: o._description() | {"weights": o.weights is not None} for name, o in outputs.items()}
    return plain, arrays


def from_plain(plain: Mapping[str, Any], arrays: Mapping[str, TensorLike]) -> dict[str, Output]:
    return {
        name: Output(**{**item, "weights": arrays[str(k)] if item["weights"] else None})
        for k, (name, item) in enumerate(plain.items())
    }


@dataclass(frozen=True, eq=False)
class Functional:
    """An output on the nodes of one model."""

    species: int
    nodes: np.ndarray  # (k,). A periodic node may stand twice.
    weights: np.ndarray | None  # (k,) of a sum. An extreme has none.
    kind: str

    def rows(self, states: Tensor) -> Tensor:
        """`(..., rows)` of `(..., species, nodes)`. Those of a basis are the output's matrix on its coefficients."""
        values = states[..., self.species, :]
        values = values.index_select(-1, torch.from_numpy(self.nodes).to(states.device))
        return values if self.weights is None else values @ states.new_tensor(self.weights[:, None])

    def __call__(self, states: Tensor) -> Tensor:
        """`(...)` of `(..., species, nodes)`."""
        return self.rows(states).amin(dim=-1) if self.kind == "min" else self.rows(states).amax(dim=-1)

    def dense(self, size: int) -> np.ndarray:
        """`(size,)`: the weights of all nodes. For an extreme, those of the plain mean of its nodes."""
        weights = np.full(len(self.nodes), 1 / len(self.nodes)) if self.weights is None else self.weights
        return np.bincount(self.nodes, weights, size)


def species_index(name: str, output: Output, species: Sequence[str]) -> int:
    if output.species is None and len(species) > 1:
        raise ValueError(f"outputs[{name!r}] names no species, but there are several. {choices('', species)}")
    if output.species is not None:
        check_choice(f"outputs[{name!r}]: species", output.species, species)
    return 0 if output.species is None else species.index(output.species)


def on_nodes(
    name: str,
    output: Output,
    species: Sequence[str],
    size: int,
    grid: Grid | None,
    whole: Callable[[], np.ndarray],
) -> Functional:
    """For a model of `size` nodes. `whole()` gives the weights of the mean over its domain."""
    index, kind = species_index(name, output, species), output.kind
    try:
        if output.weights is not None:
            if len(output.weights) != size:
                raise ValueError(
                    f"weights has {len(output.weights):,} values, but the model has {size:,} nodes. Give one for "
                    "each of its nodes."
                )
            nodes = np.flatnonzero(output.weights)
            return Functional(index, nodes, output.weights[nodes], kind)
        if output.over is None and output.at is None:
            return Functional(index, np.arange(size), whole() if kind == "mean" else None, kind)
        if grid is None:
            given = "at" if output.over is None else "over"
            raise ValueError(f"{given} needs a mesh, which a model from matrices lacks. Give weights.")
        if output.over is not None:
            nodes, weights = named_average(grid, output.over)
            if kind == "mean":
                return Functional(index, nodes, weights, kind)
            return Functional(index, grid.support(nodes, weights), None, kind)
        point = np.array([output.at])
        if point.shape[1] != grid.points.shape[1]:
            raise ValueError(f"at={output.at} must have the mesh's {grid.points.shape[1]} coordinates.")
        nodes, weights = grid.interpolation(point, "at")
        return Functional(index, nodes[0], weights[0], kind)
    except ValueError as error:
        raise ValueError(f"outputs[{name!r}]: {error}") from None


def point_weights(points: TensorLike, grid: Grid | None, device: torch.device) -> tuple[Tensor, Tensor]:
    """For a probe: the nodes and the weights, each `(points, local nodes)`, of the values at `points`."""
    x = as_tensor(points, "points", "cpu")
    if x.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "points requires a gradient, but a probe is differentiable in c, mu and t only. Give points.detach()."
        )
    if grid is None:
        raise ValueError(
            "A model made from matrices has no cells to probe. Index its states, or use tp.Output(weights=...)."
        )
    dim = grid.points.shape[1]
    x = x.reshape(-1, dim) if x.ndim < 2 and (dim == 1 or x.numel() == dim) else x
    if x.ndim != 2 or x.shape[1] != dim or len(x) == 0:
        raise ValueError(f"points has shape {tuple(x.shape)}. Give coordinates of shape (points, {dim}).")
    check_finite(x, "points")
    nodes, weights = grid.interpolation(x.numpy(force=True))
    return torch.from_numpy(nodes).to(device), torch.from_numpy(weights).to(device)
