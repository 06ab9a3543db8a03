"""A `state_dict()` that the same call saved, where that call now builds a model of another form or size.

With `snapshots` left out, a balanced model may have taken the place of the one from quotients. And where the call
leaves the number of modes or points to a tolerance, another release or the last digits of the runs can move it.
A state holds no formulas, so those are the present model's. It joins the points of all formulas of a section, and the
functions here find how many belong to each.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...formulas.program import field_parts
from ..equations import check_shapes
from ..sections import Section
from ..structure import ESTIMATOR, LARGER, Block, Structure, points_of, width, within

State = Mapping[str, Tensor]
Blocks = tuple[Block, ...]
Way = tuple[
    float, Blocks, list[Block]
]  # to divide a section's points: its cost, the blocks so far, and the rest
# From the values `(cases, k)` of formulas and their k rows in a section, to `(cases, quantities)`.
Response = Callable[[Tensor, slice], Tensor]

_SIGN_CHECKS = ("diffusion", "capacity_check")  # no array goes with their points, so the present ones serve
_CASES = 64  # of the time and the parameters, at which two models' data are compared
_KEPT = 8  # ways to divide the points among the formulas so far
_MOST_POINTS = 4000  # of an interpolation or a quadrature
_SAME = 1e-5  # relative: two modes that are closer count as this close
_PER_POINT = 0.02  # what each point more or less than today's adds to the logarithm of a mismatch


@dataclass(frozen=True)
class Released:
    """The forms that a call may have built, and which sizes it has set."""

    structures: tuple[Structure, ...]
    modes: int | None
    points: int | None

    def fitted(self, state: State, today: Structure, present: State) -> tuple[Structure, State] | None:
        """The model of `state`. None if it has the sizes of `today`, or if that call cannot have given it.

        `today` has the buffers `present`.
        """
        forms = [form for form in (today, *self.structures) if form.balanced == ("spreads" in state)]
        given, state = state, {**state, **_check_points(state, present)}
        try:
            old, new = ({n: a.to("cpu", torch.float64) for n, a in own.items()} for own in (state, present))
            if old["basis"].shape[1:] != new["basis"].shape[1:] or self.modes not in (None, len(old["mass"])):
                return None
            shared = functools.cache(lambda: _shared_states(old, new))
            structure = _fitted(forms[0], today, old, new, shared)
            larger = today.larger and _fitted(
                today.larger,
                today.larger,
                within(old, LARGER),
                within(new, LARGER),
                lambda: [c @ own[ESTIMATOR + "embedding"][1:] for c, own in zip(shared(), (old, new))],  # noqa: B905
            )
            structure = dataclasses.replace(structure, training_errors=None, larger=larger)
            check_shapes(structure, state)
        except (KeyError, ValueError, IndexError, RuntimeError):  # the arrays do not go together
            return None
        most = max((b.count - b.anchored for b in structure.terms if b.interpolated), default=0)
        same = _sizes(structure, given) == _sizes(today, present)
        return None if same or most > (self.points or most) else (structure, state)


def _sizes(structure: Structure, state: State) -> object:
    larger = structure.larger and structure.larger.sections
    return structure.sections, larger, {name: array.shape for name, array in state.items()}


def _check_points(state: State, present: State) -> State:
    ends = tuple(map(points_of, _SIGN_CHECKS))
    return {n: x for n, x in present.items() if n.endswith(ends) and n in state and state[n].shape != x.shape}


def _fitted(
    form: Structure, today: Structure, old: State, new: State, shared: Callable[[], list[Tensor]]
) -> Structure:
    """`form` with the counts of `old`. `shared` gives some states in the modes of `old`, and in those of `new`."""
    sections = dict[str, Blocks]()
    for name, blocks in form.sections.items():
        x = old[points_of(name)]
        if name in _SIGN_CHECKS or (form is today and torch.equal(x, new[points_of(name)])):
            sections[name] = today.sections[name]
        elif name == "terms":
            sections[name] = _terms(form, old)
        elif not any(block.interpolated for block in blocks) or (
            form is not today and len(x) == sum(block.count for block in blocks)  # it is from the same runs
        ):
            sections[name] = blocks
        else:
            rows = len(old["basis"]) - len(old["mass"]) if name == "lift" else len(old[name])
            sections[name] = _divided(blocks, len(x), rows, _mismatch(name, today, old, new, shared()))
    lift, terms = sections.pop("lift"), sections.pop("terms")
    return dataclasses.replace(form, lift=lift, terms=terms, coefficients=sections)


def _divided(blocks: Blocks, points: int, rows: int, mismatch: Callable[[Block, int, int], float]) -> Blocks:
    """With so many `points` and `rows` in all, and the least `mismatch` of each block at its first of them."""
    single = [
        dataclasses.replace(block, formulas=formulas)
        for block in blocks
        for formulas in ([(f,) for f in block.formulas] if block.interpolated else [block.formulas])
    ]

    def continued(cost: float, done: Blocks, left: list[Block]) -> Iterator[Way]:
        """By the first that is `left`. Formulas whose points happen to be the same share a block."""
        first, point, row = left[0], sum(block.count for block in done), width(done)
        if not first.interpolated:
            yield cost, (*done, first), left[1:]
            return
        fixed = tuple(block for block in left if not block.interpolated)
        most, others = points - point - sum(block.count for block in fixed), left[1:]
        spare = rows - row - width(fixed) - most  # rows without a point of their own
        later = [k for k, block in enumerate(others) if block.interpolated]
        for size in range(min(len(later), spare) + 1):
            for joined in itertools.combinations(later, size):
                formulas = first.formulas + tuple(others[k].formulas[0] for k in joined)
                rest = [block for k, block in enumerate(others) if k not in joined]
                last = min(most - 1, spare // size if size else most, _MOST_POINTS)
                for n in (
                    range(1, last + 1) if size < len(later) else [most] * (most > 0 and size * most == spare)
                ):
                    block = dataclasses.replace(first, formulas=formulas, count=n)
                    own = mismatch(block, point, row) + _PER_POINT * abs(n - first.count)
                    yield cost + own, (*done, block), rest

    ways: list[Way] = [(0.0, (), single)]
    while any(left for *_, left in ways):
        longer = [found for way in ways for found in (continued(*way) if way[2] else [way])]
        ways = sorted(longer, key=lambda way: way[0])[:_KEPT]
    return ways[0][1]


def _mismatch(
    name: str, today: Structure, old: State, new: State, shared: list[Tensor]
) -> Callable[[Block, int, int], float]:
    """Both models interpolate the same data, so a formula acts alike on the states that they share.

    That holds only with the formula's own points: each one more or less changes the result by its share.
    """
    low, high = torch.cat(
        [old["mass"].new_tensor([[today.runs.start, today.runs.end]]), old["parameter_ranges"]]
    ).T
    margin = torch.where(low == high, 0.01 * torch.where(low == 0, 1.0, low.abs()), 0.0)
    shares = torch.rand(_CASES, len(low), generator=torch.Generator().manual_seed(0), device="cpu")
    t, *mu = (low - margin + shares * (high - low + 2 * margin)).T[..., None]

    def values(formula: str, x: Tensor) -> Tensor:
        found = Section((Block((formula,), len(x)),), today).values(x, t[:, 0], mu)
        return found.nan_to_num(0.0, 0.0, 0.0).expand(_CASES, -1)

    before, now = (_response(name, own, c) for own, c in zip((old, new), shared, strict=True))
    blocks, expected, row = today.sections[name], dict[str, list[Tensor]](), 0
    for block, x in zip(blocks, new[points_of(name)].split([block.count for block in blocks]), strict=True):
        for formula in block.formulas:  # one may stand in several places
            expected.setdefault(formula, []).append(now(values(formula, x), slice(row, row := row + len(x))))
    # Each species' equation is divided by its capacity at the values of the first run.
    scaled = name not in ("lift", "start") and "capacity" in today.sections
    everywhere = functools.cache(lambda formula: values(formula, old[points_of(name)]))

    def miss(found: Tensor, own: Tensor) -> float:
        if scaled:
            found = found * ((found * own).sum(dim=0) / found.square().sum(dim=0)).nan_to_num(0.0).clamp_min(
                0
            )
        return float(((found - own).norm() / own.norm()).nan_to_num(1.0, 1.0))

    def mismatch(block: Block, point: int, row: int) -> float:
        total = 0.0
        for formula in block.formulas:
            found = before(
                everywhere(formula)[:, point : point + block.count], slice(row, row := row + block.count)
            )
            total += math.log(
                min((miss(found, own) for own in expected.get(formula, ())), default=1.0) + 1e-12
            )
        return total

    return mismatch


def _response(name: str, arrays: State, shared: Tensor) -> Response:
    if name == "lift":  # its squared norms
        gram = arrays["gram"].flatten(0, 1)
        return lambda theta, rows: ((theta @ gram[:, rows, rows]) * theta).sum(dim=-1).T
    own_product = name == "start" and "spreads" not in arrays  # in which the modes are orthonormal
    values = arrays[name] @ (shared if own_product else shared @ arrays["mass"]).T
    values = (shared @ values[:, -shared.shape[1] :]).flatten(1) if values.ndim == 3 else values
    return lambda theta, rows: theta @ values[rows]


def _shared_states(old: State, new: State) -> list[Tensor]:
    """Coefficients of the same states in each model. A state is the greater, the better all models hold it."""
    before, now = (own["basis"][-len(own["mass"]) :] for own in (old, new))
    change = before.flatten(1) @ new["dual"].flatten(1).T
    units = old.get(LARGER + "spreads", before.abs().amax(dim=(0, 2)).clamp_min(1e-150))[:, None]
    rows = torch.cat([before - torch.tensordot(change, now, 1), _SAME * before], dim=2).div_(units).flatten(1)
    misses = rows @ rows.T / before.shape[2]
    if ESTIMATOR + "remainder" in old:
        first, second = (own[ESTIMATOR + "remainder"].sum(dim=0)[1:, 1:] for own in (old, new))
        misses = misses + first + change @ second @ change.T
    values, vectors = torch.linalg.eigh(misses)
    # Like the modes, each row belongs to one species if they do.
    mixtures = (vectors / values.clamp_min(1e-14 * values[-1])) @ vectors.T
    return [mixtures, mixtures @ change]


def _terms(structure: Structure, state: State) -> Blocks:
    """DEIM's points are counted by its basis. Those of a quadrature are found where its two matrices agree.

    A term that was zero in all runs has no basis, and stays on the mesh. It takes the points that are left.
    """
    terms, counts = list(structure.terms), []
    for k, block in enumerate(terms):
        basis = state.get(f"interpolation_{k}")
        terms[k] = dataclasses.replace(block, interpolated=basis is not None)
        is_open = block.interpolated or _is_flux(structure, block)
        counts.append(len(basis) if basis is not None else 0 if is_open else block.count)
    gather = state["gather"][-len(state["mass"]) :].T
    scatter = state["scatter"] @ state["mass"]
    for k, block in reversed(list(enumerate(terms))):
        left = len(state["terms.x"]) - sum(counts)
        if counts[k] == 0 and counts.count(0) > 1 and _is_flux(structure, structure.terms[k]):
            tried = range(min(left, _MOST_POINTS), 0, -1)
            counts[k] = next(
                (n for n in tried if _is_quadrature(structure, block, n, gather, scatter)), block.count
            )
        counts[k] = counts[k] or left // counts.count(0)
        gather, scatter = gather[: -len(block.species) * counts[k]], scatter[: -block.outputs * counts[k]]
    return tuple(dataclasses.replace(block, count=n) for block, n in zip(terms, counts, strict=True))


def _is_flux(structure: Structure, block: Block) -> bool:
    return not block.interpolated and max(block.species) >= len(structure.species)


def _is_quadrature(structure: Structure, block: Block, count: int, gather: Tensor, scatter: Tensor) -> bool:
    """Of the last rows. A diffusion tests its flux against the gradients that it gathers, so those are parallel."""
    if len(gather) < len(block.species) * count or len(scatter) < block.outputs * count:
        return False
    slopes = gather[-len(block.species) * count :].unflatten(0, (-1, count))
    tests = scatter[-block.outputs * count :].unflatten(0, (-1, count))
    axes = [field_parts(field, len(structure.species), structure.dim)[1] for field in block.species]
    if len(tests) < structure.dim:
        return False
    pairs = [(own, tests[axis]) for own, axis in zip(slopes, axes, strict=True) if axis is not None]
    return all(
        torch.allclose((a * b).sum(dim=1), a.norm(dim=1) * b.norm(dim=1), rtol=1e-4, atol=0) for a, b in pairs
    )
