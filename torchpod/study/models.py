"""The full model that a study file describes."""

import numpy as np
import skfem

from ..arguments import Device
from ..files.meshes import read_mesh
from ..files.tables.nodal import Nodal
from ..files.tables.signals import read_property
from ..full.importing.matrix_problem import MatrixSum
from ..full.model import FullModel
from ..problems.outputs import Output
from ..problems.reaction_diffusion import ReactionDiffusion
from .arrays import boundaries_in, matrix_at, nodes_at, vector_at
from .boxes import box_mesh
from .fields import parameters_in
from .keys import Table, Toml

MESH_KEYS = ("file", "box", "cells", "shape", "regions", "degree", "periodic", "symmetry")
_MATRIX_KEYS = ("mass", "stiffness", "nodes", "boundaries")
_EQUATIONS = ("parameters", "diffusion", "reaction", "dirichlet", "initial")


def full_model(study: Table, cells: int | None, device: Device) -> FullModel:
    if ("mesh" in study) == ("matrices" in study):
        raise ValueError("A study needs either a [mesh] table or a [matrices] table. Give one of them.")
    if cells is not None and "box" not in study.table("mesh", MESH_KEYS):
        raise ValueError(f"cells={cells} applies only to a study on a mesh.box. Leave it out.")
    equations = {key: study.table(key, None).content for key in _EQUATIONS if key in study}
    if "matrices" in study:
        return _from_matrices(study, equations, device)
    study.exclude(["loads"], "to a mesh, where forcing is part of [reaction]")
    table = study.table("mesh", MESH_KEYS)
    if not isinstance(periodic := table.get("periodic", []), list | str):
        raise table.refuse("periodic", 'must list axes, as in ["x", "y"].')
    mesh = _mesh(table, cells)
    equations["parameters"] = parameters_in(study.table("parameters", None), mesh)
    problem = ReactionDiffusion(
        mesh,
        degree=table.whole("degree", 2),
        flux=study.table("flux", None).content,
        periodic=periodic,
        capacity=study.table("capacity", None).content,
        velocity=study.table("velocity", None).content,
        tables=_tables(study.table("tables", None)),
        latent_heat=study.table("latent_heat", None).content,
        symmetry=table.text("symmetry", None),
        **equations,
    )
    return FullModel(problem, device)


def _tables(tables: Table) -> dict[str, Toml]:
    """Each is a file, `{ file = ..., x = column, y = column }`, `{ x = [...], y = [...] }` or `[x, y]`."""
    found: dict[str, Toml] = {}
    for name, given in tables.content.items():
        if isinstance(given, list):
            found[name] = given
            continue
        content = {"file": given} if isinstance(given, str) else given
        entry = Table(content, tables.label(name), ("file", "x", "y"), tables.folder)
        if "file" not in entry:
            found[name] = entry.get("x"), entry.get("y")
            continue
        try:
            found[name] = read_property(
                entry.path("file"), name, entry.text("x", None), entry.text("y", None)
            )
        except (ValueError, FileNotFoundError) as error:
            raise type(error)(f"{entry.name}: {error}") from None
    return found


def _mesh(table: Table, cells: int | None) -> skfem.Mesh:
    if "file" in table:
        table.exclude(["box", "cells", "shape", "regions"], "beside mesh.file")
        return read_mesh(table.path("file"))
    if "box" not in table:
        raise ValueError('[mesh] needs file = "name.msh", or box = [[0, 1], [0, 1]] with cells = 20.')
    return box_mesh(table, cells)


def _from_matrices(study: Table, equations: dict[str, Toml], device: Device) -> FullModel:
    study.exclude(["capacity", "velocity"], "to matrices, where it is part of the mass or the stiffness")
    study.exclude(["tables", "latent_heat"], "to matrices, since it needs a mesh")
    study.exclude(["flux"], "to matrices, which take a flux as a vector in [loads]")
    table, initial = study.table("matrices", _MATRIX_KEYS), study.table("initial", None)
    boundaries, loads = table.table("boundaries", None), study.table("loads", None)
    nodes = nodes_at(table, "nodes") if "nodes" in table else None
    forced = {name: loads.table(name, None) for name in loads.content}
    equations["initial"] = {
        name: vector_at(initial, name, name, nodes) if isinstance(value, dict) else value
        for name, value in initial.content.items()
    }
    mass = _matrix_or_sum(table, "mass")
    size = max(np.shape(next(iter(mass.values()), ()) if isinstance(mass, dict) else mass), default=0)  # type: ignore[arg-type]
    equations["parameters"] = parameters_in(study.table("parameters", None), size)
    return FullModel.from_matrices(
        mass,
        _matrix_or_sum(table, "stiffness"),
        nodes=None if nodes is None else nodes.values,
        boundaries=boundaries_in(boundaries, nodes),
        loads={
            name: {key: vector_at(own, key, name, nodes) for key in own.content}
            for name, own in forced.items()
        },
        device=device,
        **equations,
    )


def _matrix_or_sum(table: Table, key: str) -> MatrixSum:
    """A table that is no file's entry maps formulas to the terms of a sum."""
    given = table.get(key)
    if not isinstance(given, dict) or "file" in given or set(given) <= {"variable", "scale"}:
        return matrix_at(table, key)
    return {formula: matrix_at(table.table(key, None), formula) for formula in given}


def outputs_in(study: Table, fom: FullModel) -> dict[str, Output]:
    table, outputs = study.table("outputs", None), {}
    matrices = study.table("matrices", _MATRIX_KEYS)
    for name in table.content:
        own = table.table(name, ("species", "over", "at", "weights", "kind"))
        given = dict(own.content)
        if isinstance(given.get("weights"), str | dict):
            nodes = nodes_at(matrices, "nodes") if "nodes" in matrices else None
            if fom.problem is not None:
                nodes = Nodal(fom.nodes.numpy(force=True))
            given["weights"] = vector_at(own, "weights", name, nodes)
        try:
            outputs[name] = Output(**given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{own.name}: {str(error).removeprefix('Output: ')}") from None
    fom.discretisation.functionals(outputs)
    return outputs
