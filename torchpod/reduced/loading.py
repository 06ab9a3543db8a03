"""From a saved file to a model."""

import os

from torch import nn

from ..arguments import Device, as_device, owner_of
from ..formulas.parsing import check_name
from .model import ReducedModel
from .saving import file
from .user_code import Reaction


def load(
    path: str | os.PathLike[str], device: Device = "cpu", *, reaction: Reaction | None = None
) -> ReducedModel:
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
        for name in (*structure.species, *structure.maps, *map(owner_of, structure.parameters)):
            check_name(name, "saved")
        rom = ReducedModel(structure, arrays, grid, reaction)
    except (KeyError, TypeError, ValueError) as error:
        raise file.damaged(path, error) from None
    if isinstance(reaction, nn.Module):
        reaction.to(rom.mass.dtype).load_state_dict(weights)
    return rom.to(target)
