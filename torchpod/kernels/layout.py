"""A reduced model's arrays, laid out for `rate.py`. Arrays go in, and an address for the integrators comes out."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from . import capacity, rate, rate_adjoint, rate_tangent
from .caching import callback
from .integrators import interface
from .integrators.interface import Runner
from .loops import Program, compile_loops
from .pointers import WIDTH, Compiled, Floats, Integers, location, packed, padded
from .tiles import GRANULE

_CACHE_BYTES = 400_000  # a `scatter` beyond this drops all padding, to stay in the second-level cache
_FORMULA_COST = 50  # multiply-adds that a formula at one point is taken to be worth

COEFFICIENTS = ("lift", "linear", "forcing", "scale", "capacity")  # the sections of theta, in its order

# A record is held as a vector of integers, which is far faster to copy than one with named fields.
PLACES = {name: k for k, name in enumerate(rate.MODEL.names or ())}
Field = int | np.ndarray  # of the record. An array stands for its address.


@dataclass(frozen=True)
class Block:
    """Formulas at the points `x` of `(points, dim)`, which read `inputs` gathered values at each.

    `slopes` makes the program of their derivatives: by output, then input and parameter.
    """

    program: Program
    slopes: Callable[[], Program]
    x: Floats
    inputs: int
    is_callable: bool = False  # its formulas are zeros, to which a routine adds


@dataclass(frozen=True)
class Operators:
    """Each kind in `reduced.operators` gives its own fields."""

    linear: Floats
    forcing: Floats
    gather: Floats
    scatter: Floats
    tensors: Sequence[Floats]
    degrees: tuple[int, ...]
    capacity: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))  # none, for the plain mass matrix
    capacity_varies: bool = False  # with the parameters

    @functools.cached_property
    def channels(self) -> Floats:
        """The kernels take the tensors as further rows of `scatter`."""
        return np.concatenate([self.scatter, *self.tensors])


@dataclass(frozen=True)
class Motion:
    """What changes in time during a solve."""

    signal_table: Integers  # as in `signals.py`
    knots: Floats
    moves: bool  # a coefficient changes
    reads_time: bool  # it does so even while the signals stand still
    moving_linear: Integers  # the linear terms whose coefficients change
    lift_shift: Floats | None  # `(lifts, modes)`: the projection of a lift that moves


class Layout:
    """Padded float64 copies of the operators, and the record through which the kernels find them."""

    def __init__(
        self, operators: Operators, theta: Sequence[Block], terms: Sequence[Block], parameters: int, dim: int
    ) -> None:
        self.operators, self.groups, self.parameters, self.dim = operators, (theta, terms), parameters, dim
        self.record, self.fields = np.zeros(len(PLACES), np.int64), dict[str, Field]()
        (linears, entries, size), samples = operators.linear.shape, operators.gather.shape[1]
        highest, fits = max(operators.degrees, default=0), 8 * operators.channels.size < _CACHE_BYTES
        counts = [
            [math.comb(k + d - 1, d) if d else 1 for k in range(entries + 1)] for d in range(highest + 1)
        ]
        stride, offsets = size + -size % GRANULE * fits, self._offsets(sum(row[-1] for row in counts[1:]))
        self._set(
            size=size,
            padded=padded(size),
            cost=entries * (size + samples)
            + operators.channels.size
            + size**2 * bool(len(operators.capacity))
            + _FORMULA_COST * _width([*theta, *terms]),
            parameters=parameters,
            lifts=entries - size,
            linears=linears,
            forcings=len(operators.forcing),
            tensors=len(operators.degrees),
            capacities=len(operators.capacity),
            capacity_varies=operators.capacity_varies,
            degree=highest,
            samples=samples,
            pointwise=_width(terms),
            terms_read_mu=any(_reads(block.program, range(1, 1 + parameters)) for block in terms),
            channels=len(operators.channels),
            degrees=np.array(operators.degrees, dtype=np.int64),
            counts=np.array(counts),
            scatter=packed(
                np.append(np.pad(operators.channels, [(0, 0), (0, stride - size)]), np.zeros(WIDTH))
            ),
            stride=stride,
            memo=offsets["u"],
            memo_size=padded(samples),
            formulas=self._compile(lambda block: block.program),
            begin=callback(rate.begin, interface.BEGIN),
            rate=callback(rate.rate, interface.RATE),
            **{
                name: packed(getattr(operators, name)) for name in ("linear", "forcing", "gather", "capacity")
            },
            **_tables("theta", theta),
            **_tables("term", terms),
            **_reaction_places(terms),
            **offsets,
        )
        self._set_parts(capacities=capacity.invert_capacity, tensors=rate.scale_monomials)

    def _set(self, **fields: Field) -> None:
        # Another thread may be using what it set first.
        fill(self.record, {name: self.fields.setdefault(name, value) for name, value in fields.items()})

    def _set_parts(self, **functions: Compiled) -> None:
        """Compiles each of these `rate.OPTIONAL` functions, if the model has any of what its keyword counts."""
        self._set(
            **{f.__name__: callback(f, rate.PART) for count, f in functions.items() if self.fields[count]}
        )

    def _compile(self, program: Callable[[Block], Program]) -> int:
        loops = [[(program(block), block.inputs) for block in group] for group in self.groups]
        return compile_loops(loops, self.parameters, self.dim)

    def _offsets(self, monomials: int) -> dict[str, int]:
        """Of the parts of a member's work space, and its whole length."""
        (linears, entries, size), samples = self.operators.linear.shape, self.operators.gather.shape[1]
        slopes = [sum(_width([b]) * (b.inputs + self.parameters) for b in group) for group in self.groups]
        paired = {
            "theta": _width(self.groups[0]) + WIDTH,  # a product writes whole vectors
            "mu": self.parameters,
            "z": entries,
            "u": samples,
            "g": len(self.operators.channels),
            "monomials": monomials,
        }
        sizes = {
            **dict.fromkeys(("member", "now", "has_slopes", "has_transpose", "waiting"), 1),
            "places": 2 * self.parameters,
            "matrix": entries * padded(size),
            "matrix_t": size * padded(entries),
            "matrix_d": padded(entries) * padded(size),
            "waiting_z": rate_adjoint.WAITING * padded(entries),
            "waiting_v": rate_adjoint.WAITING * padded(size),
            "theta_sum": paired["theta"],
            "bias": size,
            "offset": samples,
            "drift": size,
            "theta_slopes": slopes[0],
            "term_slopes": slopes[1],
            "products": linears * padded(entries),
            **capacity.work_sizes(entries, size, padded(size) * bool(len(self.operators.capacity))),
            **paired,
            **{f"{name}_d": length for name, length in paired.items()},
        }
        offsets = np.cumsum([interface.WORK_HEAD, *(padded(sizes[name]) for name in rate.WORK)]).tolist()
        return dict(zip((*rate.WORK, "work"), offsets, strict=True))

    @functools.cached_property
    def pull(self) -> int:
        """Adds what only Jacobians and gradients need, since each part costs a compilation."""
        operators, function = self.operators, callback(rate_adjoint.pull, interface.PULL)
        self._set(slopes=self._compile(lambda block: block.slopes()), pull=function)
        self._set_parts(capacities=capacity.pull_capacity, tensors=rate_adjoint.pull_tensors)
        self._set(linear_t=packed(operators.linear.transpose(0, 2, 1)))
        self._set(forcing_t=packed(operators.forcing.T), gather_t=packed(operators.gather.T))
        self._set(scatter_t=packed(operators.channels.T))
        return function


class BoundLayout:
    """A layout with the parameters of one solve: `rows` of `(members, width)`, which must not change."""

    def __init__(self, layout: Layout, rows: Floats, motion: Motion | None) -> None:
        self.layout, self.records = layout, dict[int, np.ndarray]()
        self.fields: dict[str, Field] = {"rows": rows, "row_width": rows.shape[1]}
        if motion is not None:
            self.fields |= {
                "signals": len(motion.signal_table),
                "read_signals": len(motion.signal_table) and callback(rate.read_signals, rate.READ_SIGNALS),
                "moving_linears": len(motion.moving_linear),
                "shifted": motion.lift_shift is not None,
                "lift_shift": 0 if motion.lift_shift is None else packed(motion.lift_shift),
                **{
                    n: getattr(motion, n)
                    for n in ("signal_table", "knots", "moves", "reads_time", "moving_linear")
                },
            }

    def runner(self, functions: int, stages: Floats | None = None) -> Runner:
        record = self.record(functions)
        if stages is not None:
            record = fill(record.copy(), {"kept": stages, "kept_size": len(stages)})
        return lambda kernel, weights_d=None: kernel(location(record))

    def record(self, functions: int) -> np.ndarray:
        """Of a system with the `functions` that `interface.py` names."""
        if functions not in self.records:
            fields = self.fields.copy()
            if functions >= interface.WITH_PULL:
                fields["pull"] = self.layout.pull
            if functions == interface.WITH_PUSH:
                fields["push"] = callback(rate_tangent.push, interface.PUSH)
            self.records.setdefault(functions, fill(self.layout.record.copy(), fields))
        return self.records[functions]


def fill(record: np.ndarray, fields: dict[str, Field]) -> np.ndarray:
    for name, value in fields.items():
        record[PLACES[name]] = location(value) if isinstance(value, np.ndarray) else value
    return record


def _width(blocks: Sequence[Block]) -> int:
    return sum(len(block.program.outputs) * len(block.x) for block in blocks)


def _reads(program: Program, registers: range) -> bool:
    operands = [*program.outputs, *(operand for _, step in program.steps for operand in step)]
    return any(isinstance(operand, int) and operand in registers for operand in operands)


def _reaction_places(terms: Sequence[Block]) -> dict[str, int]:
    before = list(itertools.takewhile(lambda block: not block.is_callable, terms))
    return {"reaction_u": sum(b.inputs * len(b.x) for b in before), "reaction_g": _width(before)}


def _tables(name: str, blocks: Sequence[Block]) -> dict[str, Field]:
    sizes = [[len(block.x), block.inputs, len(block.program.outputs)] for block in blocks]
    return {
        f"{name}_count": len(blocks),
        f"{name}_blocks": np.array(sizes, dtype=np.int64).T.copy(),
        f"{name}_x": np.concatenate([np.zeros(0), *(block.x.T.ravel() for block in blocks)]),
    }
