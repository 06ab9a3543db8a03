"""The full model that a study file describes."""

from typing import Any

import numpy as np
import skfem

from ..arguments import Device
from ..files.meshes import read_mesh
from ..full.model import FullModel
from ..problems.reaction_diffusion import ReactionDiffusion
from .arrays import array_at, matrix_at
from .boxes import box_mesh
from .keys import Table

MESH_KEYS = ("file", "box", "cells", "shape", "regions", "degree", "periodic")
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
    problem = ReactionDiffusion(
        _mesh(table, cells),
        degree=table.whole("degree", 2),
        flux=study.table("flux", None).content,
        periodic=periodic,
        **equations,
    )
    return FullModel(problem, device)


def _mesh(table: Table, cells: int | None) -> skfem.Mesh:
    if "file" in table:
        table.exclude(["box", "cells", "shape", "regions"], "beside mesh.file")
        return read_mesh(table.path("file"))
    if "box" not in table:
        raise ValueError('[mesh] needs file = "name.msh", or box = [[0, 1], [0, 1]] with cells = 20.')
    return box_mesh(table, cells)


def _from_matrices(study: Table, equations: dict[str, Any], device: Device) -> FullModel:
    study.exclude(["flux"], "to matrices, which take a flux as a vector in [loads]")
    table, initial = study.table("matrices", _MATRIX_KEYS), study.table("initial", None)
    boundaries, loads = table.table("boundaries", None), study.table("loads", None)
    equations["initial"] = {
        name: array_at(initial, name) if isinstance(value, dict) else value
        for name, value in initial.content.items()
    }
    return FullModel.from_matrices(
        matrix_at(table, "mass"),
        matrix_at(table, "stiffness"),
        nodes=array_at(table, "nodes") if "nodes" in table else None,
        boundaries={name: _indices(boundaries, name) for name in boundaries.content},
        loads={name: _vectors(loads.table(name, None)) for name in loads.content},
        device=device,
        **equations,
    )


def _vectors(table: Table) -> dict[str, np.ndarray]:
    return {key: array_at(table, key) for key in table.content}


def _indices(table: Table, key: str) -> np.ndarray:
    values = np.ravel(table.numbers(key) if isinstance(table.get(key), list) else array_at(table, key))
    if (values != values.round()).any():
        raise table.refuse(key, "must hold whole numbers: the indices of nodes, from 0.")
    return values.astype(np.int64)
