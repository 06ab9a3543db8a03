"""The reduced model."""

import contextlib
import copy
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import Device, as_count, as_device, as_tensor, check_finite
from ..errors import check_choice
from ..formulas.parsing import check_name
from ..problems.grid import Grid
from . import file, monomials, orbit, solving, truncation
from .pointwise import Lift, Mu, Pointwise, Probe
from .rate import bind_rate
from .solution import Orbit, Solution
from .structure import SECTIONS, Structure, check_shapes

Reaction = Callable[..., Tensor] | None


def _shielded(function: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    """Hides adaptive steps from autocast, whose rounding would swamp their tolerance, and from `torch.compile`.

    As a decorator, `torch.compiler.disable` would take a second to import.
    """
    if torch.is_autocast_enabled(device.type):
        function = torch.autocast(device.type, enabled=False)(function)
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


class ReducedModel(nn.Module):
    """A Galerkin model for the coefficients c of u = lift + c @ modes. `reduce` and `load` make one.

    Its operators are dense buffers, which `docs/format.md` lists.
    """

    basis: Tensor
    dual: Tensor
    mass: Tensor
    gram: Tensor
    means: Tensor
    linear: Tensor
    forcing: Tensor
    gather: Tensor
    scatter: Tensor
    start: Tensor
    anchors: Tensor
    anchor_parameters: Tensor
    tails: Tensor
    nodes: Tensor
    singular_values: Tensor
    parameter_ranges: Tensor

    def __init__(
        self, structure: Structure, arrays: dict[str, Tensor], grid: Grid | None, reaction: Reaction
    ) -> None:
        super().__init__()
        self._grid = grid
        # `reduce` may put a balanced model in the place of one from difference quotients. This is that one's.
        self.replaces: Structure | None = None
        self.reaction = reaction
        self._register(structure, arrays)

    def _register(self, structure: Structure, arrays: dict[str, Tensor]) -> None:
        own = {
            name: array.detach().clone(memory_format=torch.contiguous_format)
            for name, array in arrays.items()
        }
        self._structure, self.training_errors = structure, structure.training_errors
        self._buffers.clear()
        self.lift = Lift(structure, own.pop("lift.x"), own.pop("lift.defaults"), len(own["mass"]))
        self.terms = Pointwise(structure.terms, structure, own.pop("terms.x"))
        sections = {
            n: Pointwise(structure.coefficients[n], structure, own.pop(f"coefficients.{n}.x"))
            for n in SECTIONS
        }
        self.coefficients = nn.ModuleDict(sections)
        plain = [name for name, kind in ReducedModel.__annotations__.items() if kind is Tensor]
        numbered = [f"tensor_{k}" for k in range(len(structure.degrees))]
        numbered += [f"interpolation_{k}" for k, block in enumerate(structure.terms) if block.interpolated]
        for name in plain + numbered + ["spreads"] * structure.balanced:
            self.register_buffer(name, own[name])
        for degree in range(2, max(structure.degrees, default=0) + 1):
            table = torch.from_numpy(monomials.recursion(len(self.basis), degree)).to(self.mass.device)
            self.register_buffer(f"_recursion_{degree}", table, persistent=False)
        self._timed = structure.provenance["timed_callable"] or any(
            p.timed for p in (self.lift, self.terms, *(sections[n] for n in ("linear", "forcing", "scale")))
        )
        self._jumps = self.lift.jumps.union(self.terms.jumps, *(s.jumps for s in sections.values()))
        self._compiled: Any = None
        self._warned: frozenset[str] = frozenset()  # the topics that need no further warning

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *options: Any) -> None:
        """The same call once built the model that this one replaces, so that one's state turns this into it."""
        own = {name.removeprefix(prefix): a for name, a in state_dict.items() if name.startswith(prefix)}
        if self.replaces is not None and "basis" in own and "spreads" not in own:
            arrays = {name: a.to(self.mass) for name, a in own.items() if not name.startswith("reaction.")}
            with contextlib.suppress(
                KeyError, ValueError
            ):  # another model's state, which torch refuses below
                check_shapes(self.replaces, arrays)
                self._register(self.replaces, arrays)
                self.replaces = None
        super()._load_from_state_dict(state_dict, prefix, *options)

    @property
    def structure(self) -> Structure:
        """The formulas and facts that go with the buffers. It is internal."""
        return dataclasses.replace(self._structure, training_errors=self.training_errors)

    @property
    def dimension(self) -> int:
        """The number of modes."""
        return self.lift.modes

    @property
    def species(self) -> tuple[str, ...]:
        return self._structure.species

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters' names and default values."""
        return dict(zip(self.lift.names, self.lift.defaults.tolist(), strict=True))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each parameter among the runs."""
        return {
            name: (low, high)
            for name, (low, high) in zip(self.lift.names, self.parameter_ranges.tolist(), strict=True)
        }

    @property
    def provenance(self) -> dict[str, Any]:
        """How the model was made: the arguments of `reduce`, the formulas, the runs and the version."""
        return copy.deepcopy(self._structure.provenance)

    @property
    def interpolation_points(self) -> list[Tensor]:
        """For each term that DEIM interpolates, the coordinates `(points, dim)` in the order of choice."""
        blocks = self.terms.blocks
        parts = self.terms.x.split([block.count for block in blocks]) if blocks else ()
        return [x[block.anchored :] for block, x in zip(blocks, parts, strict=True) if block.interpolated]

    @property
    def bounds(self) -> dict[str, float]:
        """A priori figures for the runs that the model was built on.

        "tail" is the root of the sum of the discarded eigenvalues. "H1" and "L2" bound the absolute projection
        error at every snapshot. They are there only where they hold, which takes difference quotients.
        """
        figures = zip(("tail", "H1", "L2"), self.tails[:, -1].tolist(), strict=True)
        return {name: value for name, value in figures if value >= 0}

    def extra_repr(self) -> str:
        points = [len(x) for x in self.interpolation_points]
        return (
            f"species={self.species}, modes={self.dimension}, points={points}, parameters={self.lift.names}"
        )

    def forward(self, t: Any, c: Any, mu: Mu = None) -> Tensor:
        """dc/dt for `c` of `(*batch, modes)`. `t` is one time, or one for each along the first axis."""
        c, values = self.lift.coefficients(c, "c"), self.lift.resolve(mu)
        times = self.lift.times(t, c.shape[:-1], "c")
        if times.ndim and self.reaction is not None:
            raise ValueError(
                f"t has {times.numel()} entries, but a callable reaction takes one time a call. Loop over them."
            )
        batch = c.shape[:-1] if mu is None else self.lift.batch(c.shape[:-1], values, "c")
        return bind_rate(self, values)(times, c if batch == c.shape[:-1] else c.expand(*batch, -1))

    def solve(
        self,
        t: Any,
        mu: Mu = None,
        initial: Any = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        backend: str = "auto",
        on_failure: str = "raise",
        progress: bool = False,
    ) -> Solution:
        """The coefficients at the times `t`, differentiable in `mu`, `initial` and a reaction's weights.

        Args:
            mu: Numbers or tensors. They broadcast with `initial.shape[:-1]` to the batch.
            initial: Coefficients at `t[0]`. Left out, the projection of the problem's own.
            rtol, atol: 1e-8 and 1e-10 in float64, 1e-5 and 1e-7 in float32. Each member meets them.
            method: "explicit", "implicit", or "auto", which turns implicit on meeting stiffness.
            backend: "compiled", "torchdiffeq", or "auto", which takes the compiled one where it applies.
            on_failure: "raise", or "mark" to leave NaN for a member that fails and set `.failed`.
            progress: Shows a bar on standard error.
        """
        return _shielded(solving.solve, self.mass.device)(
            self, t, mu, initial, (rtol, atol, method), backend, on_failure, progress
        )

    def periodic_orbit(
        self, mu: Mu = None, *, steps: int = 128, guess: Any = None, progress: bool = False
    ) -> Orbit:
        """The model's own stable cycle, from where the L2 norm is greatest. `guess` is coefficients or a solution."""
        return _shielded(orbit.periodic_orbit, self.mass.device)(
            self, self.lift.resolve(mu), as_count(steps, "steps"), guess, progress
        )

    def project(self, states: Any, mu: Mu = None, t: Any = None) -> Tensor:
        """The coefficients of `(..., species, nodes)` less the lift, in the product of the basis."""
        states = self.lift.tensor(states, "states")
        if states.shape[-2:] != self.basis.shape[1:]:
            shape = tuple(self.basis.shape[1:])
            raise ValueError(
                f"states has shape {tuple(states.shape)}. It must end in (species, nodes) = {shape}."
            )
        # The Dirichlet values of `mu` override the state's, as in the full model. The modes are zero there.
        dual = (self.dual * self.basis[self.lift.width :].any(dim=0)).flatten(1).T
        lift = self.lift.at(states.shape[:-2], mu, t, "states")
        return states.flatten(-2) @ dual - lift @ (self.basis[: self.lift.width].flatten(1) @ dual)

    def reconstruct(self, c: Any, mu: Mu = None, t: Any = None) -> Tensor:
        """States `(..., species, nodes)`. `t` is one time, or one for each along the first axis."""
        return torch.tensordot(self.lift(c, mu, t), self.basis, 1)

    def probe(self, points: Any) -> Probe:
        """A module `(c, mu=None, t=None)` that gives `(..., species, points)` at the coordinates `(points, dim)`."""
        x, dim = as_tensor(points, "points", "cpu").detach(), self.nodes.shape[1]
        if self._grid is None:
            raise ValueError(
                "A model made from matrices has no cells to probe. Index what reconstruct() gives."
            )
        x = x.reshape(-1, dim) if x.ndim < 2 and (dim == 1 or x.numel() == dim) else x
        if x.ndim != 2 or x.shape[1] != dim or len(x) == 0:
            raise ValueError(f"points has shape {tuple(x.shape)}. Give coordinates of shape (points, {dim}).")
        check_finite(x, "points")
        nodes, weights = (
            torch.from_numpy(a).to(self.basis.device) for a in self._grid.interpolation(x.numpy())
        )
        return Probe(
            copy.deepcopy(self.lift), (self.basis[..., nodes] * weights).sum(dim=-1).to(self.basis.dtype)
        )

    def mean(self, c: Any, mu: Mu = None, t: Any = None) -> Tensor:
        """`(..., species)`: the means over the domain, at no mesh cost."""
        return self.lift(c, mu, t) @ self.means

    def norm(self, c: Any, mu: Mu = None, t: Any = None, *, norm: str = "L2") -> Tensor:
        """`(..., species)`: the "L2" or "H1" norms, as the full model defines them, at no mesh cost."""
        check_choice("norm", norm, ("L2", "H1"))
        z = self.lift(c, mu, t)
        squares = torch.einsum("...i,sij,...j->...s", z, self.gram[int(norm == "H1")], z)
        return squares.clamp_min(torch.finfo(z.dtype).tiny).sqrt()

    def truncate(self, modes: int, points: int | None = None) -> "ReducedModel":
        """A model with the first `modes` modes, and the first `points` points of each term."""
        if as_count(modes, "modes") > self.dimension:
            raise ValueError(f"modes={modes}, but the model has {self.dimension}. Use fewer, or reduce anew.")
        structure, arrays = (
            dataclasses.replace(self._structure, training_errors=None),
            {name: a for name, a in self.state_dict().items() if not name.startswith("reaction.")},
        )
        if points is not None:
            structure, arrays = truncation.fewer_points(structure, arrays, as_count(points, "points"))
        return ReducedModel(
            structure, truncation.fewer_modes(structure, arrays, int(modes)), self._grid, self.reaction
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file. If that fails, an older file at `path` stays whole."""
        file.write(path, self.structure, self.state_dict(), self._grid)

    def _is_altered(self) -> bool:
        """Whether a hook, a subclass or a parametrization has changed what a call gives."""
        replaced = "forward" in self.__dict__ or type(self).forward is not ReducedModel.forward
        return (
            replaced
            or bool(self._forward_hooks or self._forward_pre_hooks)
            or "parametrizations" in self._modules
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled": None}


def load(path: str | os.PathLike[str], device: Device = "cpu", *, reaction: Reaction = None) -> ReducedModel:
    """Reads a saved model. A callable reaction is given again, and a module gets its weights back."""
    target = as_device(device)
    structure, arrays, grid = file.read(path)
    if structure.has_callable and not callable(reaction):
        raise ValueError(
            f"{path} has a callable reaction, which is not saved. Give it as load(..., reaction=...)."
        )
    if reaction is not None and not structure.has_callable:
        raise ValueError(f"{path} has its reaction as formulas. Leave out `reaction`.")
    weights = {
        name.removeprefix("reaction."): arrays.pop(name)
        for name in list(arrays)
        if name.startswith("reaction.")
    }
    expected = reaction.state_dict() if isinstance(reaction, nn.Module) else {}
    if {name: w.shape for name, w in weights.items()} != {name: w.shape for name, w in expected.items()}:
        shapes = {name: tuple(w.shape) for name, w in weights.items()}
        raise ValueError(
            f"reaction does not fit the weights in {path}, which are {shapes}. Give a module like the saved one."
        )
    try:
        for name in (*structure.species, *structure.parameters):
            check_name(name, "saved")
        rom = ReducedModel(structure, arrays, grid, reaction)
    except (KeyError, TypeError, ValueError) as error:
        raise file.damaged(path, error) from None
    if isinstance(reaction, nn.Module):
        reaction.to(rom.mass.dtype).load_state_dict(weights)
    return rom.to(target)
