"""out = base + a @ b for matrices of any size without padding, in tiles whose sums stay in registers.

`a` has any strides, so it may be transposed. Rows of `b` and `base` are read up to a register beyond their end.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..caching import processor_features
from ..vectors import INDEX, INTEGER, Vector

_REGISTER = 8 if "+avx512f" in processor_features() else 4  # doubles
# Rows of a tile, and the registers that it may span. Twelve sums leave room for the operands among sixteen.
_TILES = {6: (2, 1), 4: (3, 2, 1), 2: (4, 2, 1), 1: (8, 6, 5, 4, 3, 2, 1)}


class _Product:
    def __init__(self, builder: ir.IRBuilder, arguments: list[ir.Value]) -> None:
        self.builder = builder
        self.m, self.n, self.k, self.out, self.out_row, self.base, self.base_row, *factors = arguments
        self.a, self.a_row, self.a_column, self.b, self.b_row = factors
        self.i, self.j = (cgutils.alloca_once_value(builder, INTEGER(0)) for _ in range(2))

    def at(self, pointer: ir.Value, row: ir.Value, stride: ir.Value, column: ir.Value) -> ir.Value:
        return self.builder.gep(pointer, [self.builder.add(self.builder.mul(row, stride), column)])

    def repeat(self, position: ir.Value, end: ir.Value, least: int, step: int) -> tuple[ir.Block, ir.Block]:
        """Opens a loop that moves on by `step` while `least` remain. Gives its head and its exit."""
        builder = self.builder
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        now = builder.load(position)
        builder.cbranch(builder.icmp_signed(">=", builder.sub(end, now), INTEGER(least)), body, after)
        builder.position_at_end(body)
        builder.store(builder.add(now, INTEGER(step)), position)
        return head, after

    def close(self, head: ir.Block, after: ir.Block) -> None:
        self.builder.branch(head)
        self.builder.position_at_end(after)

    def cover(self) -> None:
        builder = self.builder
        for height, spans in _TILES.items():
            rows = self.repeat(self.i, self.m, height, height)
            builder.store(INTEGER(0), self.j)
            for span in spans:
                columns = self.repeat(self.j, self.n, (span - 1) * _REGISTER + 1, span * _REGISTER)
                i, j = builder.load(self.i), builder.load(self.j)  # both are past the tile by now
                self.tile(
                    [builder.sub(i, INTEGER(r)) for r in range(height, 0, -1)],
                    [builder.sub(j, INTEGER(v * _REGISTER)) for v in range(span, 0, -1)],
                )
                self.close(*columns)
            self.close(*rows)

    def tile(self, rows: list[ir.Value], columns: list[ir.Value]) -> None:
        builder = self.builder

        def first(i: ir.Value, j: ir.Value) -> ir.Value:
            start = Vector.load(builder, self.at(self.base, i, self.base_row, j), _REGISTER)
            return cgutils.alloca_once_value(builder, start.value)

        sums = [[first(i, j) for j in columns] for i in rows]
        with cgutils.for_range(builder, self.k) as loop:
            right = [
                Vector.load(builder, self.at(self.b, loop.index, self.b_row, j), _REGISTER) for j in columns
            ]
            for i, totals in zip(rows, sums, strict=True):
                entry = builder.load(self.at(self.a, i, self.a_row, builder.mul(loop.index, self.a_column)))
                left = Vector.splat(builder, entry, _REGISTER)
                for factor, total in zip(right, totals, strict=True):
                    builder.store((left * factor + Vector(builder, builder.load(total))).value, total)
        results = [
            [
                (Vector(builder, builder.load(total)), self.at(self.out, i, self.out_row, j))
                for j, total in zip(columns, totals, strict=True)
            ]
            for i, totals in zip(rows, sums, strict=True)
        ]
        for row in results:
            for vector, target in row[:-1]:
                vector.store(target)
        self.store_edge([row[-1] for row in results], builder.sub(self.n, columns[-1]))

    def store_edge(self, results: list[tuple[Vector, ir.Value]], count: ir.Value) -> None:
        """A tile's last register may reach beyond the row, of which `count` entries remain."""
        builder = self.builder
        with builder.if_else(builder.icmp_signed(">=", count, INTEGER(_REGISTER))) as (whole, part):
            with whole:
                for vector, target in results:
                    vector.store(target)
            with part:
                for lane in range(_REGISTER - 1):
                    with builder.if_then(builder.icmp_signed(">", count, INTEGER(lane))):
                        for vector, target in results:
                            entry = builder.extract_element(vector.value, INDEX(lane))
                            builder.store(entry, builder.gep(target, [INTEGER(lane)]))


def _emit(context: object, builder: ir.IRBuilder, signature: object, values: list[ir.Value]) -> ir.Value:
    _Product(builder, cgutils.unpack_tuple(builder, values[0])).cover()
    return context.get_dummy_value()  # type: ignore[attr-defined]


@intrinsic
def run_product(typing: object, arguments: types.Tuple) -> tuple[object, object]:
    """Takes `(m, n, k, out, row stride, base, row stride, a, row stride, column stride, b, row stride)`."""
    return types.void(arguments), _emit
