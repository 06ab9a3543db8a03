"""What a greedy search left on record in its model."""

from typing import TypedDict

from ..reduced.description import sampled
from ..reduced.model import ReducedModel
from ..reduction.hyperreduction.terms import is_trainable


class Round(TypedDict):
    """The model of one round, before modes are dropped."""

    runs: int
    modes: int
    errors: dict[str, float]  # each species' greatest estimate over the ranges
    worst: dict[str, float]  # the parameter values with the greatest of them


class SearchRecord(TypedDict):
    tol: float
    errors: dict[str, float]  # likewise, for the model that was kept
    outputs: dict[str, float]  # and of its outputs, over their greatest changes
    sampled: str  # where they were estimated, in words
    rounds: list[Round]


def search_record(rom: ReducedModel) -> SearchRecord | None:
    """None also for a model that was truncated since, or whose reaction may have been trained."""
    if rom.training_errors is None or is_trainable(rom.reaction) or "greedy" not in (made := rom.provenance):
        return None
    search = made["greedy"]
    return {
        "tol": made["tol"],
        "errors": search["errors"],
        "outputs": search.get("outputs", {}),
        "sampled": sampled(made),
        "rounds": search["rounds"],
    }
