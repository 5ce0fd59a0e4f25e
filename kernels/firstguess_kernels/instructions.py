"""Shorthands for writing LLVM's vector instructions, which `lanes` and `blocks` are made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

# Of float32 in a register. numba keys its cache by these same features.
LANES = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8

WORD, LONG = ir.IntType(32), ir.IntType(64)
VECTOR, INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(WORD, LANES)
FUSE = ("contract",)  # a product and a sum may become one instruction; nothing is reordered


def element(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> Any:
    """The address of an element. `kinds` and `values` begin with an array and an index tuple."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index)


class Code:
    """A builder with shorthands. Offsets may be Python's integers."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def past(self, address: Any, count: Any, step: Any = 1) -> Any:
        count, step = (LONG(x) if isinstance(x, int) else x for x in (count, step))
        return self.b.gep(address, [self.b.mul(count, step)])

    def load(self, address: Any, register: int = 0) -> Any:
        return self.b.load(self._vector_at(address, register), align=4)

    def store(self, address: Any, register: int, value: Any) -> None:
        self.b.store(value, self._vector_at(address, register), align=4)

    def load_first(self, address: Any, count: Any) -> Any:
        operands = self._vector_at(address, 0), WORD(4), self._mask(count), VECTOR(None)
        return self.call(f"llvm.masked.load.v{LANES}f32.p0", VECTOR, *operands)

    def store_first(self, address: Any, count: Any, value: Any) -> None:
        operands = value, self._vector_at(address, 0), WORD(4), self._mask(count)
        self.call(f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), *operands)

    def _vector_at(self, address: Any, register: int) -> Any:
        return self.b.bitcast(self.past(address, register * LANES), VECTOR.as_pointer())

    def _mask(self, count: Any) -> Any:
        limit = self.repeat(self.b.trunc(count, WORD))
        return self.b.icmp_signed("<", INDICES(list(range(LANES))), limit)

    def repeat(self, scalar: Any) -> Any:
        first = self.b.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, WORD(0))
        return self.b.shuffle_vector(first, first, INDICES(None))

    def plus(self, total: Any, left: Any, right: Any) -> Any:
        return self.b.fadd(total, self.b.fmul(left, right, flags=FUSE), flags=FUSE)

    def index(self, indices: Any, n: Any) -> Any:
        return self.b.sext(self.b.load(self.past(indices, n)), LONG)

    def least(self, a: Any, b: Any) -> Any:
        return self.b.select(self.b.icmp_signed("<", a, b), a, b)

    def call(self, name: str, result: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(result, [operand.type for operand in operands])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), operands)

    def loop(self, count: Any, values: Sequence[Any], body: Callable[..., list[Any]]) -> list[Any]:
        """`values = body(n, values)` for n in `range(count)`. LLVM is not to unroll it."""
        b, entry = self.b, self.b.block
        head, done = b.append_basic_block(), b.append_basic_block()
        b.cbranch(b.icmp_signed(">", count, LONG(0)), head, done)
        b.position_at_end(head)
        first = [LONG(0), *values]
        n, *held = inside = [b.phi(value.type) for value in first]
        following = [b.add(n, LONG(1)), *body(n, held)]
        last, again = b.block, b.cbranch(b.icmp_signed("<", following[0], count), head, done)
        hint = b.module.add_metadata([ir.MetaDataString(b.module, "llvm.loop.unroll.disable")])
        name = ir.MetaDataString(b.module, f"{b.function.name}.{head.name}")
        node = b.module.add_metadata([name, hint])
        node.operands = (node, hint)  # A loop's metadata must begin with itself.
        again.set_metadata("llvm.loop", node)
        b.position_at_end(done)
        after = [b.phi(value.type) for value in first]
        for phis in (inside, after):
            for phi, before, then in zip(phis, first, following, strict=True):
                phi.add_incoming(before, entry)
                phi.add_incoming(then, last)
        return after[1:]

    def alternate(self, left: Any, right: Any, size: int, within: int) -> list[Any]:
        """The even and the odd groups of `size` lanes, from each `within` lanes of both."""
        lanes = [
            side + first + lane
            for first in range(0, LANES, within)
            for side in (0, LANES)
            for lane in range(within)
        ]
        picks = ([lane for lane in lanes if lane // size % 2 == odd] for odd in (0, 1))
        return [self.b.shuffle_vector(left, right, INDICES(pick)) for pick in picks]

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Of `LANES` registers: within each 128 bits and then among them, which is cheapest."""

        def square(parts: list[Any], size: int, within: int) -> list[Any]:
            for _ in range(len(parts).bit_length() - 1):
                pairs = zip(parts[::2], parts[1::2], strict=True)
                even, odd = zip(*(self.alternate(*p, size, within) for p in pairs), strict=True)
                parts = [*even, *odd]
            return parts

        fours = [square(rows[first : first + 4], 1, 4) for first in range(0, LANES, 4)]
        columns = [square(list(parts), 4, LANES) for parts in zip(*fours, strict=True)]
        return [columns[column % 4][column // 4] for column in range(LANES)]
