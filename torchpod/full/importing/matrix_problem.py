"""The equations of a model that is given by another code's matrices.

A sum of matrices is lowered to what a mesh with regions gives: each term is a place, with its coefficient as the
diffusion or the capacity there.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
import sympy
import torch
from numpy.typing import ArrayLike
from sympy import Expr, S, Symbol
from torch import Tensor

from ...arguments import as_tensor, check_finite
from ...errors import check_choice
from ...files.sparse import MatrixLike, to_scipy
from ...formulas.parsing import AXES, TIME, parse
from ...problems.equations import DOMAIN, Entry, Equations, Place, Reaction
from ...problems.fields import Field, in_columns
from ...problems.reading import (
    ByBoundary,
    Formula,
    as_table,
    coefficient_label,
    read_equations,
    read_parameters,
)
from ..space.discretisation import Discretisation
from ..space.matrices import MatrixSpace
from ..space.shifted import is_symmetric

MatrixSum: TypeAlias = MatrixLike | Mapping[Formula, MatrixLike]


class _Term(NamedTuple):
    coefficient: Expr
    matrix: sp.csr_matrix
    label: str

    @property
    def place(self) -> Place:
        return Place(self.label)


def on_matrices(
    mass: MatrixSum,
    stiffness: MatrixSum,
    parameters: Mapping[str, float | Field] | None,
    diffusion: Mapping[str, Formula] | None,
    reaction: Mapping[str, Formula] | Reaction | None,
    initial: Mapping[str, Formula | Tensor | ArrayLike] | None,
    loads: Mapping[str, Mapping[Formula, Tensor | ArrayLike]] | None,
    nodes: Tensor | ArrayLike | None,
    boundaries: Mapping[str, ArrayLike] | None,
    dirichlet: ByBoundary | None,
    device: torch.device,
) -> Discretisation:
    """The arguments are those of `FullModel.from_matrices`."""
    defaults, names = read_parameters(as_table(parameters, "parameters"))[0], tuple(parameters or ())
    masses, stiffnesses = _terms(mass, "mass", names), _terms(stiffness, "stiffness", (*names, "t"))
    fields = [Symbol(name) for name, value in (parameters or {}).items() if isinstance(value, Field)]

    def check_uniform(label: str, coefficient: Expr) -> Expr:
        if found := [field.name for field in fields if coefficient.has(field)]:
            raise ValueError(
                f"{label} has the field {found[0]!r}, but a matrix or a load vector cannot be weighted without a "
                "mesh. Give each shape a parameter and its own matrix, or put the field into the reaction."
            )
        return coefficient

    for term in (*masses, *stiffnesses):
        check_uniform(term.label, term.coefficient)
    if not _is_plain(masses):
        masses = _symmetric(masses, defaults)
    guards = [] if _is_plain(masses) else list(_diagonal_guards(masses))
    space = MatrixSpace(
        _sum(masses, defaults),
        _sum(stiffnesses, defaults),
        nodes,
        as_table(boundaries, "boundaries"),
        device,
        {t.place: t.matrix for terms in (masses, stiffnesses) if not _is_plain(terms) for t in terms}
        | {guard.place: guard.matrix for guard in guards},
        [term.matrix for term in stiffnesses if _value(term, defaults) == 0 and term.matrix.count_nonzero()],
    )
    shapes = [field.at_nodes(space.nodes, label) for label, field in in_columns(parameters).items()]
    space.sites = torch.cat([space.nodes, *shapes], dim=1)
    initial, loads = as_table(initial, "initial"), as_table(loads, "loads")
    vectors = {n: v for n, v in initial.items() if getattr(v, "ndim", 0) or isinstance(v, list | tuple)}
    equations = read_equations(
        space.nodes.shape[1],
        (),
        space.boundaries,
        parameters=parameters,
        diffusion={"u": 1} if diffusion is None else diffusion,
        reaction=reaction,
        dirichlet=dirichlet,
        initial={name: value for name, value in initial.items() if name not in vectors},
    )
    for entry in equations.diffusion:
        if check_uniform(entry.label, entry.expr).has(*AXES) or entry.axes:
            raise ValueError(
                f"{coefficient_label(entry)} varies in space. Put that into the stiffness matrix."
            )
        if equations.holds_species([entry]):
            raise ValueError(
                f"{entry.label} depends on a species, which takes a mesh. Use ReactionDiffusion."
            )

    if not _is_plain(stiffnesses):
        equations = dataclasses.replace(equations, diffusion=_spread(equations.diffusion, stiffnesses))
    if not _is_plain(masses):
        equations = _with_masses(equations, masses, guards)

    def nodal(label: str, name: str, value: Tensor | ArrayLike) -> tuple[int, Tensor]:
        check_choice(f"{label}: species", name, equations.species)
        vector = as_tensor(value, f"{label}[{name!r}]", space.device).detach().to_dense()
        if vector.numel() != space.size or space.size not in vector.shape:
            raise ValueError(f"{label}[{name!r}] has shape {tuple(vector.shape)}. Give {space.size} values.")
        check_finite(vector, f"{label}[{name!r}]")
        return equations.species.index(name), vector.flatten().clone()

    forced = []
    for name, table in loads.items():
        if not isinstance(table, Mapping):
            raise TypeError(f"loads[{name!r}] must map a coefficient to a vector, as in {{'sin(t)': b}}.")
        for formula, value in table.items():
            (species, vector), label = nodal("loads", name, value), f"loads[{name!r}]"
            coefficient = check_uniform(label, parse(formula, (*names, "t"), label))
            forced.append((Entry(species, DOMAIN, coefficient, label), vector))
    starts = dict(nodal("initial", name, value) for name, value in vectors.items())
    return Discretisation(equations, space, tuple(forced), starts)


def _terms(given: MatrixSum, name: str, names: tuple[str, ...]) -> list[_Term]:
    """Terms whose coefficients differ by a constant factor are made one."""
    if not isinstance(given, Mapping) or sp.issparse(given):  # SciPy's DOK format is a dict
        return [_Term(S.One, to_scipy(given, name), name)]
    if not given:
        raise ValueError(f"{name} is an empty dict. Give a matrix, or a sum such as {{'1': A, 'h': B}}.")
    terms: dict[Expr, _Term] = {}
    for formula, value in given.items():
        label = f"{name}[{formula!r}]"
        matrix, coefficient = to_scipy(value, label), parse(formula, names, f"{name}: the key")
        shape = next((term.matrix.shape for term in terms.values()), (matrix.shape[0],) * 2)
        if matrix.shape != shape or not np.isfinite(matrix.data).all():
            raise ValueError(
                f"{label} has shape {matrix.shape}. It must be a matrix of shape {shape}, without NaN or infinity."
            )
        factor, rest = (coefficient, S.One) if coefficient.is_Number else coefficient.as_coeff_Mul()
        known = terms.get(rest)
        matrix = float(factor) * matrix
        terms[rest] = (
            _Term(rest, matrix, label) if known is None else known._replace(matrix=known.matrix + matrix)
        )
    return list(terms.values())


def _is_plain(terms: list[_Term]) -> bool:
    return len(terms) == 1 and terms[0].coefficient == 1


def _value(term: _Term, mu: Mapping[str, float]) -> float:
    try:
        value = float(term.coefficient.xreplace({TIME: S(0.0)} | {Symbol(n): S(v) for n, v in mu.items()}))
    except (ArithmeticError, ValueError, TypeError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"The coefficient of {term.label} is not finite and real for mu = {dict(mu)}.")
    return value


def _sum(terms: list[_Term], mu: Mapping[str, float]) -> sp.csr_matrix:
    first, *others = (
        term.matrix if term.coefficient == 1 else _value(term, mu) * term.matrix for term in terms
    )
    return sum(others, first)


def _symmetric(masses: list[_Term], defaults: Mapping[str, float]) -> list[_Term]:
    """Their symmetric parts, which have the same sum if that is symmetric, also away from the defaults."""
    if not all(is_symmetric(term.matrix) for term in masses):
        nearby = {n: v + (v or 1) * (1 + math.sin(k + 1)) / 20 for k, (n, v) in enumerate(defaults.items())}
        for mu in (defaults, nearby):
            if not is_symmetric(_sum(masses, mu)):
                raise ValueError(
                    f"The sum in mass is not symmetric for mu = {dict(mu)}. It must be symmetric and positive "
                    "definite at all values. Give both triangles, before any boundary conditions are applied."
                )
    return [term._replace(matrix=sp.csr_matrix(term.matrix + term.matrix.T) / 2) for term in masses]


def _diagonal_guards(masses: list[_Term]) -> Iterator[_Term]:
    """Terms with no matrix, which both models hold positive as they do any capacity.

    Each is an entry of the sum's diagonal, at a node where one of its terms counts most.
    """
    diagonals = np.stack([term.matrix.diagonal() for term in masses])
    scaled = diagonals / abs(diagonals).max(axis=1, keepdims=True).clip(1e-300)
    shares = scaled / abs(scaled).sum(axis=0).clip(1e-300)
    nodes = {tuple(shares[:, node].round(6)): node for node in abs(shares).argmax(axis=1).tolist()}
    for node in nodes.values():
        entry = sympy.Add(*(d * term.coefficient for d, term in zip(diagonals[:, node], masses, strict=True)))
        yield _Term(entry, sp.csr_matrix(masses[0].matrix.shape), f"The diagonal of mass at node {node}")


def _spread(entries: tuple[Entry, ...], terms: list[_Term]) -> tuple[Entry, ...]:
    """Each entry once for each term, times its coefficient."""
    return tuple(
        Entry(e.species, t.place, e.expr * t.coefficient, f"{e.label} * {t.label}", signed=True)
        for e in entries
        for t in terms
    )


def _with_masses(equations: Equations, masses: list[_Term], guards: list[_Term]) -> Equations:
    if equations.reaction is not None:
        raise ValueError(
            "A callable reaction cannot be combined with a mass that depends on the parameters. Give the "
            "reaction as formulas, or the mass as one matrix."
        )
    capacity = [
        Entry(s, term.place, term.coefficient, term.label, signed=True)
        for s in range(len(equations.species))
        for term in masses
    ]
    capacity += [Entry(0, guard.place, guard.coefficient, guard.label) for guard in guards]
    return dataclasses.replace(
        equations, capacity=tuple(capacity), sources=_spread(equations.sources, masses)
    )
