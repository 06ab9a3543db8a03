"""What `torchpod info` says of a saved model or a mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from .layout import columns, counted

Rows = list[tuple[str, str]]
_SHAPES = {
    "RefLine": "line",
    "RefTri": "triangle",
    "RefQuad": "quadrilateral",
    "RefTet": "tetrahedron",
    "RefHex": "hexahedron",
}


def describe_model(path: Path) -> str:
    """From the file's own contents, so that a model whose reaction is Python code needs none."""
    from ..reduced import file

    structure, arrays, grid = file.read(path)
    try:
        rows = [
            *_sizes(structure, arrays, grid),
            *_parameters(structure, arrays),
            *_making(structure, arrays),
        ]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise file.damaged(path, error) from None
    return columns([("Saved model", str(path)), *rows], 2)


def _sizes(structure: Any, arrays: dict[str, Any], grid: Any) -> Rows:
    made = structure.provenance
    space = (
        "from matrices" if grid is None else f"{len(grid.cells):,} {grid.kind} cells in {_box(grid.points.T)}"
    )
    points = [str(block.count - block.anchored) for block in structure.terms if block.interpolated]
    term = made["nonlinearity"] + (f", {' + '.join(points)} points" if points else "")
    return [
        ("Species", ", ".join(structure.species)),
        ("Full model", f"{counted(len(arrays['nodes']), 'node')}, {space}"),
        ("Modes", f"{len(arrays['mass'])} in {made['product']}, {str(arrays['mass'].dtype).split('.')[-1]}"),
        ("Nonlinearity", term if structure.terms or structure.degrees else "none"),
    ]


def _parameters(structure: Any, arrays: dict[str, Any]) -> Rows:
    facts = zip(
        structure.parameters,
        arrays["lift.defaults"].tolist(),
        arrays["parameter_ranges"].tolist(),
        strict=True,
    )
    lines = [
        f"{name} = {default:g}, "
        + ("the same in all runs" if low == high else f"trained from {low:g} to {high:g}")
        for name, default, (low, high) in facts
    ]
    return _listed("Parameters", lines)


def _making(structure: Any, arrays: dict[str, Any]) -> Rows:
    made, runs = structure.provenance, structure.provenance["runs"]
    formulas = [f"{label} = {formula}" for label, formula in made["formulas"].items()]
    formulas += [f"{label}: a vector" for label in made.get("vectors", ())]
    formulas += ["reaction: Python code, which tp.load must be given"] * structure.has_callable
    span = f"t from {min(run['start'] for run in runs):g} to {max(run['end'] for run in runs):g}"
    snapshots = f"{sum(run['times'] for run in runs):,} snapshots ({made['snapshots']})"
    tail, *bounds = arrays["tails"][:, -1].tolist()
    held = [f"{bound:.2e} in {norm}" for norm, bound in zip(("H1", "L2"), bounds, strict=True) if bound >= 0]
    return [
        *_listed("Formulas", formulas),
        ("Training", f"{counted(len(runs), 'run')}, {snapshots}, {span}"),
        ("Eigenvalue tail", f"{tail:.2e} (its root)"),
        *([("Projection bound", f"{', '.join(held)}, absolute, at the training snapshots")] if held else []),
        ("Made by", f"torchpod {made['version']}"),
    ]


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
