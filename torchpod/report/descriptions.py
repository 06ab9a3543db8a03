"""What `torchpod info` says of a saved model or a mesh."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..formulas.typography import brief
from .layout import columns, counted

if TYPE_CHECKING:
    from torch import Tensor

    from ..problems.grid import Grid
    from ..reduced.structure import Structure

Arrays = dict[str, "Tensor"]
Rows = list[tuple[str, str]]
_MOST_SIGNALS = 8
_SHAPES = {
    "RefLine": "line",
    "RefTri": "triangle",
    "RefQuad": "quadrilateral",
    "RefTet": "tetrahedron",
    "RefHex": "hexahedron",
}


def describe_model(path: Path) -> str:
    """From the file's own contents, so that a model whose reaction is Python code needs none."""
    from ..reduced.saving import file

    structure, arrays, grid = file.read(path)
    try:
        rows = [
            *_sizes(structure, arrays, grid),
            *_parameters(structure, arrays),
            *_making(structure, arrays),
            *_errors(structure, arrays),
            ("Made by", f"torchpod {structure.provenance['version']}"),
        ]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise file.damaged(path, error) from None
    return columns([("Saved model", str(path)), *rows], 2)


def _sizes(structure: "Structure", arrays: Arrays, grid: "Grid | None") -> Rows:
    made = structure.provenance
    space = (
        "from matrices" if grid is None else f"{len(grid.cells):,} {grid.kind} cells in {_box(grid.points.T)}"
    )
    points = [str(block.count - block.anchored) for block in structure.terms if block.interpolated]
    term = made["nonlinearity"] + (f", {' + '.join(points)} points" if points else "")
    return [
        ("Species", ", ".join(structure.species)),
        ("Full model", f"{counted(len(arrays['nodes']), 'node')}, {space}"),
        *(
            [("Regions, boundaries", ", ".join(f'"{n}"' for n in grid.averages))]
            if grid and grid.averages
            else []
        ),
        *(
            (f"Output {name}", repr(output)[len("Output(") : -1])
            for name, output in structure.outputs.items()
        ),
        ("Modes", f"{len(arrays['mass'])} in {made['product']}, {str(arrays['mass'].dtype).split('.')[-1]}"),
        ("Nonlinearity", term if structure.terms or structure.degrees else "none"),
    ]


def _parameters(structure: "Structure", arrays: Arrays) -> Rows:
    from ..arguments import field_counts
    from ..reduced.description import by_field

    names, counts, lines = structure.parameters, field_counts(structure.parameters), []
    defaults = dict(zip(names, arrays["lift.defaults"].tolist(), strict=True))
    for name, (low, high) in by_field(
        dict(zip(names, arrays["parameter_ranges"].tolist(), strict=True))
    ).items():
        value = f"a field of {counts[name]} coefficients" if name in counts else f"{defaults[name]:g}"
        trained = "the same in all runs" if low == high else f"trained from {low:g} to {high:g}"
        lines.append(
            f"{name} = {value}, {'trained for normal draws' if name in structure.normal else trained}"
        )
    return _listed("Parameters", lines + [f"{name} = a fixed map" for name in structure.maps])


def _making(structure: "Structure", arrays: Arrays) -> Rows:
    from ..reduced.description import built_on

    made, runs = structure.provenance, structure.provenance["runs"]
    formulas = [f"{label} = {brief(formula)}" for label, formula in made["formulas"].items()]
    formulas += [f"{label}: a vector" for label in made.get("vectors", ())]
    formulas += ["reaction: Python code, which tp.load must be given"] * structure.has_callable
    named = (
        f"{name} = {value}" for run in runs for name, value in run["mu"].items() if isinstance(value, str)
    )
    signals = list(dict.fromkeys(named))[:_MOST_SIGNALS]
    rows = [*_listed("Formulas", formulas), *(_listed("Trained on signals", signals) if signals else [])]
    if "values" in made.get("greedy", ()):
        return [*rows, ("Training", f"from {built_on(structure)}")]
    snapshots = f"{sum(run['times'] for run in runs):,} snapshots ({made['snapshots']})"
    tail, *bounds = arrays["tails"][:, -1].tolist()
    held = [f"{bound:.2e} in {norm}" for norm, bound in zip(("H1", "L2"), bounds, strict=True) if bound >= 0]
    rows += [
        ("Training", f"{built_on(structure)}, {snapshots}"),
        ("Eigenvalue tail", f"{tail:.2e} (its root)"),
    ]
    if held and not structure.balanced:
        rows.append(("Projection bound", f"{', '.join(held)}, absolute, at the training snapshots"))
    return rows


def _errors(structure: "Structure", arrays: Arrays) -> Rows:
    from ..reduced.description import what_was_checked

    ranges = dict(zip(structure.parameters, arrays["parameter_ranges"].tolist(), strict=True))
    rows = what_was_checked(structure, ranges)
    if structure.larger is None:
        return [*rows, ("Error estimate", "none")]
    return [*rows, ("Error estimate", f"from a model of {counted(len(arrays['estimator.squares']), 'mode')}")]


def describe_mesh(path: Path) -> str:
    """The boundaries are those that a problem on this mesh may name."""
    from ..problems.reaction_diffusion import ReactionDiffusion

    problem = ReactionDiffusion(path, diffusion={"u": 1})
    mesh = problem.mesh
    curved = ", second order" if mesh.doflocs.shape[1] > mesh.nvertices else ""
    rows = [
        ("Mesh", str(path)),
        ("Cells", f"{mesh.nelements:,} ({_SHAPES[mesh.refdom.__name__]}{curved})"),
        ("Vertices", f"{mesh.nvertices:,} in {_box(mesh.p)}"),
        *_listed(
            "Boundaries", [f'"{n}": {counted(len(m), "facet")}' for n, m in problem.places.boundaries.items()]
        ),
        *_listed("Regions", [f'"{n}": {counted(len(m), "cell")}' for n, m in problem.places.regions.items()]),
    ]
    return columns(rows, 2)


def _listed(label: str, lines: list[str]) -> Rows:
    return [(label * (index == 0), line) for index, line in enumerate(lines or ["none"])]


def _box(coordinates: np.ndarray) -> str:
    return " x ".join(f"[{axis.min():g}, {axis.max():g}]" for axis in coordinates)
