"""Vectors of doubles whose arithmetic emits LLVM code, so that a vectorised function reads like its formula."""

from collections.abc import Sequence
from dataclasses import dataclass

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INTEGER, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FUSED = ("contract",)  # as in all kernels, no "fast math" beyond fused multiply-adds


@dataclass(frozen=True, eq=False)
class Vector:
    """Doubles, their bits as integers, or the truth values that a comparison gives."""

    builder: ir.IRBuilder
    value: ir.Value

    @staticmethod
    def load(builder: ir.IRBuilder, pointer: ir.Value, width: int) -> "Vector":
        kind = ir.VectorType(DOUBLE, width)
        return Vector(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=8))

    @staticmethod
    def splat(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> "Vector":
        first = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, INDEX(0))
        return Vector(builder, builder.shuffle_vector(first, first, ir.VectorType(INDEX, width)(None)))

    def store(self, pointer: ir.Value) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, self.value.type.as_pointer()), align=8)

    @property
    def width(self) -> int:
        return self.value.type.count

    def _new(self, value: ir.Value) -> "Vector":
        return Vector(self.builder, value)

    def _operand(self, other: "Vector | float", kind: ir.Type = DOUBLE) -> ir.Value:
        if isinstance(other, Vector):
            return other.value
        return ir.VectorType(kind, self.width)([float(other) if kind is DOUBLE else other] * self.width)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._new(self.builder.fadd(self.value, self._operand(other), flags=_FUSED))

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._new(self.builder.fsub(self.value, self._operand(other), flags=_FUSED))

    def __rsub__(self, other: float) -> "Vector":
        return self._new(self._operand(other)) - self

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._new(self.builder.fmul(self.value, self._operand(other), flags=_FUSED))

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._new(self.builder.fdiv(self.value, self._operand(other)))

    def __rtruediv__(self, other: float) -> "Vector":
        return self._new(self._operand(other)) / self

    def __neg__(self) -> "Vector":
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs")

    __radd__, __rmul__ = __add__, __mul__

    def _compare(self, relation: str, other: "Vector | float") -> "Vector":
        """False where either is NaN."""
        return self._new(self.builder.fcmp_ordered(relation, self.value, self._operand(other)))

    def __lt__(self, other: "Vector | float") -> "Vector":
        return self._compare("<", other)

    def __le__(self, other: "Vector | float") -> "Vector":
        return self._compare("<=", other)

    def __gt__(self, other: "Vector | float") -> "Vector":
        return self._compare(">", other)

    def __ge__(self, other: "Vector | float") -> "Vector":
        return self._compare(">=", other)

    def equals(self, other: "Vector | float") -> "Vector":
        return self._compare("==", other)

    def choose(self, yes: "Vector | float", no: "Vector | float") -> "Vector":
        return self._new(self.builder.select(self.value, self._operand(yes), self._operand(no)))

    def clamp(self, low: float, high: float) -> "Vector":
        """NaN stays NaN."""
        raised = (self < low).choose(low, self)
        return (raised > high).choose(high, raised)

    def polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """From the constant term up. Long ones take their even and odd terms side by side, which halves the wait."""
        if len(coefficients) > 6:
            square = self * self
            return square.polynomial(coefficients[::2]) + self * square.polynomial(coefficients[1::2])
        total = self._new(self._operand(coefficients[-1]))
        for coefficient in coefficients[-2::-1]:
            total = total * self + coefficient
        return total

    def on_bits(self, operation: str, other: "Vector | int") -> "Vector":
        """An integer instruction of LLVM, such as "shl", on the bits of the doubles."""
        whole = ir.VectorType(INTEGER, self.width)
        operands = (self.builder.bitcast(x, whole) for x in (self.value, self._operand(other, INTEGER)))
        return self._new(self.builder.bitcast(getattr(self.builder, operation)(*operands), self.value.type))

    def intrinsic(self, name: str, *others: "Vector") -> "Vector":
        kind = ir.FunctionType(self.value.type, [self.value.type] * (1 + len(others)))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{self.width}f64")
        return self._new(self.builder.call(function, [x.value for x in (self, *others)]))

    def from_libm(self, name: str, *others: "Vector") -> "Vector":
        """A function of the C library, entry by entry. It is for those that networks seldom use."""
        builder, result = self.builder, self.value
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * (1 + len(others)))
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        for i in map(INDEX, range(self.width)):
            entry = builder.call(function, [builder.extract_element(x.value, i) for x in (self, *others)])
            result = builder.insert_element(result, entry, i)
        return self._new(result)
