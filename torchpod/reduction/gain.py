"""Whether a reduced model can be expected to beat the full one."""

from ..reduced.model import ReducedModel

# A reduced rate of so many multiply-adds makes a solve as dear as a full one: a share for the full model's overhead,
# and one for each unknown. They are fitted to the "large" benchmark, in 1D, where the full model is at its best.
_OVERHEAD, _PER_UNKNOWN = 100_000, 100


def no_gain(rom: ReducedModel) -> str:
    """The warning for a model that is about as dear as the full one, or nothing."""
    tensors = (getattr(rom, f"tensor_{k}") for k in range(len(rom.structure.degrees)))
    terms = sum(operator.numel() for operator in (rom.gather, rom.scatter, *tensors))
    work, unknowns = terms + rom.dimension**2, rom.basis[0].numel()
    if work < _OVERHEAD + _PER_UNKNOWN * unknowns * rom.nodes.shape[1] ** 2:
        return ""
    points = sum(block.count for block in rom.structure.terms)
    remedy = (
        "Use fewer modes or points, or the default nonlinearity" if 2 * terms > work else "Use fewer modes"
    )
    return (
        f"The reduced model gains little or nothing in speed: with {rom.dimension} modes and {points} points its rate "
        f"takes {work:,} multiplications, and the full model has only {unknowns:,} unknowns. {remedy}, if the "
        "accuracy allows. Its batches and gradients may still be of use."
    )
