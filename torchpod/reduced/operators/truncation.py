"""A smaller model from a larger one, by slicing its arrays."""

import dataclasses

import torch
from torch import Tensor

from . import monomials
from .structure import Structure, width

Arrays = dict[str, Tensor]


def fewer_modes(structure: Structure, arrays: Arrays, modes: int) -> Arrays:
    entries = width(structure.lift) + modes
    mass = arrays["mass"].double()
    # The operators hold the inverse of the whole mass matrix, which gives way to that of its corner.
    exchange = torch.linalg.solve(mass[:modes, :modes], mass[:modes]).T

    def tested(operator: Tensor) -> Tensor:
        return (operator.double() @ exchange).to(operator.dtype)

    sliced = {
        "basis": arrays["basis"][:entries],
        "dual": arrays["dual"][:modes],
        "mass": arrays["mass"][:modes, :modes],
        "gram": arrays["gram"][..., :entries, :entries],
        "means": arrays["means"][:entries],
        "start": arrays["start"][:, :modes],
        "anchors": arrays["anchors"][:, :modes],
        "tails": arrays["tails"][:, : modes + 1],
        "gather": arrays["gather"][:entries],
        "linear": tested(arrays["linear"][:, :entries]),
        "forcing": tested(arrays["forcing"]),
        "scatter": tested(arrays["scatter"]),
    }
    if structure.has_capacity:
        sliced["capacity"] = tested(arrays["capacity"][:, :entries])
    for k, degree in enumerate(structure.degrees):
        sliced[f"tensor_{k}"] = tested(arrays[f"tensor_{k}"][: monomials.count(entries, degree)])
    if structure.larger is not None:
        sliced["estimator.embedding"] = arrays["estimator.embedding"][: modes + 1]
        sliced["estimator.remainder"] = arrays["estimator.remainder"][:, : modes + 1, : modes + 1]
    return arrays | sliced


def fewer_points(structure: Structure, arrays: Arrays, points: int) -> tuple[Structure, Arrays]:
    """DEIM picks its points in order, so the first few are those of a shorter basis."""
    terms, arrays = structure.terms, dict(arrays)
    most = max((b.count - b.anchored for b in terms if b.interpolated), default=0)
    if points > most:
        raise ValueError(
            f"points={points}, but the model has {most} interpolation points. Use fewer, or reduce anew."
        )
    gathers = arrays["gather"].split([len(b.species) * b.count for b in terms], dim=1)
    scatters = arrays["scatter"].split([b.outputs * b.count for b in terms])
    kept = []
    for k, (block, x) in enumerate(
        zip(terms, arrays["terms.x"].split([b.count for b in terms]), strict=True)
    ):
        count = min(block.count, points + block.anchored) if block.interpolated else block.count
        scatter = scatters[k].unflatten(0, (block.outputs, -1))
        if block.interpolated:
            basis = arrays[f"interpolation_{k}"].double()
            scatter = torch.linalg.solve(basis[:count, :count], basis[:count] @ scatter.double()).to(x.dtype)
            arrays[f"interpolation_{k}"] = basis[:count, :count].to(x.dtype)
        gather = gathers[k].unflatten(1, (len(block.species), -1))[..., :count]
        kept.append(
            (dataclasses.replace(block, count=count), x[:count], gather.flatten(1), scatter.flatten(0, 1))
        )
    blocks, xs, new_gathers, new_scatters = zip(*kept, strict=True)
    arrays |= {
        "terms.x": torch.cat(xs),
        "gather": torch.cat(new_gathers, dim=1),
        "scatter": torch.cat(new_scatters),
    }
    return dataclasses.replace(structure, terms=blocks), arrays
