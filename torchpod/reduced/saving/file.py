"""The saved model: one safetensors file, whose metadata holds the structure as JSON. No code, no pickle."""

import dataclasses
import json
import os
import zlib
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from ...files.atomic import replacing
from ...formulas.typography import holds_table
from ...problems.grid import CORNERS, Grid
from ...problems.outputs import from_plain, to_plain
from ..equations import check_shapes
from ..operators import operators_of
from ..structure import Structure, within

FORMAT, VERSION = "torchpod.ReducedModel", 3
_GRID = [field.name for field in dataclasses.fields(Grid) if field.name not in ("kind", "averages")]


def write(
    path: str | os.PathLike[str], structure: Structure, state: dict[str, Tensor], grid: Grid | None
) -> None:
    for name, value in state.items():
        if not isinstance(value, Tensor) or value.dtype == torch.bfloat16 or value.layout != torch.strided:
            raise ValueError(
                f"{name} cannot be saved: the file holds dense tensors only, and none in bfloat16. "
                "Cast the model with .float(), and keep other state out of a reaction's state_dict()."
            )
    arrays = {name: tensor.numpy(force=True) for name, tensor in state.items()}
    arrays |= {f"grid.{name}": getattr(grid, name) for name in _GRID if grid}
    averages = grid.averages if grid else None
    for k, (nodes, weights) in enumerate((averages or {}).values()):
        arrays |= {f"grid.averages.{k}.nodes": nodes, f"grid.averages.{k}.weights": weights}
    outputs, output_arrays = to_plain(structure.outputs)
    arrays |= {f"outputs.{name}": array for name, array in output_arrays.items()}
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    places = {"cells": grid and grid.kind, "places": averages and list(averages), "outputs": outputs}
    description = json.dumps(dataclasses.asdict(dataclasses.replace(structure, outputs={})) | places)
    metadata = {
        "format": FORMAT,
        "format_version": str(_version(structure)),
        "model": description,
        "crc32": _checksum(arrays),
        "model_crc32": _text_checksum(description),
    }
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(arrays, metadata))


def _version(structure: Structure) -> int:
    """The first that holds it all, so that an older release opens what it can."""
    formulas = [text for blocks in structure.sections.values() for block in blocks for text in block.formulas]
    if structure.shaped or any(map(holds_table, formulas)):
        return 3
    return max(operator.file_version for operator in operators_of(structure))


def read(path: str | os.PathLike[str]) -> tuple[Structure, dict[str, Tensor], Grid | None]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file {path}. Check the path.")
    open(path, "rb").close()  # safetensors would report a file that may not be read as missing
    try:
        with safetensors.safe_open(os.fspath(path), framework="numpy") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(
            f"{path} is cut short, or is no safetensors file ({error}). Save or copy it again."
        ) from None
    try:
        if metadata["crc32"] != _checksum(arrays):
            raise ValueError("its checksum is wrong")
        if metadata.get("model_crc32") not in (None, _text_checksum(metadata["model"])):
            raise ValueError("the checksum of its description is wrong")
        description = json.loads(metadata["model"])
        structure, kind = Structure.from_json(description), description["cells"]
        grid = _grid(kind, description.get("places"), arrays) if kind in CORNERS else None
        weights = {name: arrays.pop(f"outputs.{name}") for name in within(arrays, "outputs.")}
        structure = dataclasses.replace(
            structure, outputs=from_plain(description.get("outputs", {}), weights)
        )
        check_shapes(structure, arrays)
    except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise damaged(path, error) from None
    if int(metadata["format_version"]) > _version(structure):  # for a reason that this release does not know
        raise ValueError(f"{path} has something of a newer torchpod. Upgrade this one.")
    return structure, {name: torch.from_numpy(array) for name, array in arrays.items()}, grid


def _grid(kind: str, places: list[str] | None, arrays: dict[str, np.ndarray]) -> Grid:
    """Takes its arrays out of `arrays`. A file of the first release has no `places`."""
    averages = {}
    for k, name in enumerate(places or ()):
        nodes, weights = (arrays.pop(f"grid.averages.{k}.{part}") for part in ("nodes", "weights"))
        if nodes.dtype != np.int64 or not (weights.shape == nodes.shape == (nodes.size,)):
            raise ValueError(f"the mean over {name!r} is malformed")
        if not 0 <= nodes.min() <= nodes.max() < len(arrays["nodes"]):
            raise ValueError(f"the mean over {name!r} has nodes that the model lacks")
        averages[str(name)] = nodes, weights
    grid = Grid(kind, *(arrays.pop(f"grid.{name}") for name in _GRID))  # type: ignore[arg-type]
    return dataclasses.replace(grid, averages=None if places is None else averages)


def damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    reason = f"{error} is missing" if isinstance(error, KeyError) else error
    return ValueError(f"{path} is damaged: {reason}. Save or copy it again.")


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal() or int(version) < 1:
        raise ValueError(
            f"{path} is a safetensors file, but no torchpod model. Give one that rom.save() wrote."
        )
    if int(version) > VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}; this torchpod reads up to {VERSION}. Upgrade it."
        )


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def _text_checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
