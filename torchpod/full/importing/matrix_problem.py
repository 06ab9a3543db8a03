"""The equations of a model that is given by another code's matrices."""

from collections.abc import Mapping

from numpy.typing import ArrayLike
from torch import Tensor

from ...arguments import as_tensor, check_finite
from ...errors import check_choice
from ...formulas.parsing import AXES, parse
from ...problems.equations import DOMAIN, Entry, Reaction
from ...problems.reading import ByBoundary, Formula, as_table, coefficient_label, read_equations
from ..space.discretisation import Discretisation
from ..space.matrices import MatrixSpace


def on_matrices(
    space: MatrixSpace,
    parameters: Mapping[str, float] | None,
    diffusion: Mapping[str, Formula] | None,
    reaction: Mapping[str, Formula] | Reaction | None,
    initial: Mapping[str, Formula | Tensor | ArrayLike] | None,
    loads: Mapping[str, Mapping[Formula, Tensor | ArrayLike]] | None,
    dirichlet: ByBoundary | None,
) -> Discretisation:
    """The arguments are those of `FullModel.from_matrices`."""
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
        if entry.expr.has(*AXES) or entry.axes:
            raise ValueError(
                f"{coefficient_label(entry)} varies in space. Put that into the stiffness matrix."
            )
        if equations.holds_species([entry]):
            raise ValueError(
                f"{entry.label} depends on a species, which takes a mesh. Use ReactionDiffusion."
            )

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
            coefficient = parse(formula, (*equations.parameters, "t"), label)
            forced.append((Entry(species, DOMAIN, coefficient, label), vector))
    starts = dict(nodal("initial", name, value) for name, value in vectors.items())
    return Discretisation(equations, space, tuple(forced), starts)
