"""Blocks of SIMD registers: the inner loops of matrix products, and transposition.

They are written as LLVM's instructions, which compile far faster than numba's unrolled tuples and
can fit the processor's registers. A matrix is given as the address `at` which it starts and the
steps between its rows, in elements. Nothing is checked.
"""

# mypy: allow-untyped-decorators

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from firstguess_kernels.instructions import LANES, LONG, VECTOR, WORD, Code, element

REGISTERS = 2 * LANES  # AVX-512 has 32 and AVX2 has 16
SIDE = 4  # of the blocks of `subtract_products`

_ADDRESS = types.CPointer(types.float32)
_MATRIX = types.Tuple((_ADDRESS, types.int64))


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """The address of an element."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return element(context, builder, signature.args, arguments)

    return (types.CPointer(array.dtype)(array, index), emit) if len(index) == array.ndim else None


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start bringing its line to the second-level cache. Any address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        hints = map(WORD, (0, 2, 1))
        Code(builder).call("llvm.prefetch.p0", ir.VoidType(), arguments[0], *hints)

    return types.void(_ADDRESS), emit


def multiplier(height: int, most: int) -> Any:
    """A product that sums in `height` rows of up to `most` registers. Its arguments are

        out, start, rows, factors, table, taps, depth, width

    and row r of out = start + Σ factors[r, n] × table[n], over n below `depth`. `factors` has a
    step for each index, and `width` is a multiple of `LANES`. `start` may be `out`.

    `rows` is how many there are, of which the first `height` are made; or else the address of
    their int32 numbers in `out` and `start`. `taps` is None, or the same for the table's rows.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (rows, taps, depth, width) = Code(builder), [arguments[k] for k in (2, 5, 6, 7)]
        out, start, factors, table = (
            cgutils.unpack_tuple(builder, arguments[k]) for k in (0, 1, 3, 4)
        )
        numbers = [LONG(r) for r in range(height)]
        if signature.args[2] == types.int64:  # Past the last row, it is made again.
            numbers = places = [code.least(r, builder.sub(rows, LONG(1))) for r in numbers]
        else:
            places = [code.index(rows, r) for r in numbers]
        factor_rows = [code.past(factors[0], r, factors[1]) for r in numbers]

        def block(column: Any, count: int) -> None:
            def cells(address: Any, step: Any) -> list[tuple[Any, int]]:
                starts = [code.past(code.past(address, column), place, step) for place in places]
                return [(row, c) for row in starts for c in range(count)]

            def add(n: Any, sums: list[Any]) -> list[Any]:
                tap = n if signature.args[5] == types.none else code.index(taps, n)
                source = code.past(code.past(table[0], column), tap, table[1])
                terms, new = [code.load(source, c) for c in range(count)], list[Any]()
                for row in factor_rows:
                    factor = code.repeat(builder.load(code.past(row, n, factors[2])))
                    for term in terms:
                        new.append(code.plus(sums[len(new)], factor, term))
                return new

            sums = code.loop(depth, [code.load(*cell) for cell in cells(*start)], add)
            for cell, total in zip(cells(*out), sums, strict=True):
                code.store(*cell, total)

        done = cgutils.alloca_once_value(builder, LONG(0))
        head, onward, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        column = builder.load(done)
        left = builder.udiv(builder.sub(width, column), LONG(LANES))
        # The last two blocks share what is left, for a narrow one is slow.
        half = code.least(builder.lshr(builder.add(left, LONG(1)), LONG(1)), LONG(most))
        taken = builder.select(builder.icmp_signed("<=", left, LONG(most)), left, half)
        switch = builder.switch(taken, end)
        for count in range(1, most + 1):
            switch.add_case(count, case := builder.append_basic_block())
            builder.position_at_end(case)
            block(column, count)
            builder.branch(onward)
        builder.position_at_end(onward)
        builder.store(builder.add(column, builder.mul(taken, LONG(LANES))), done)
        builder.branch(head)
        builder.position_at_end(end)

    def multiply(
        _: Any, out: Any, start: Any, rows: Any, factors: Any, table: Any, taps: Any, depth: Any,
        width: Any,
    ) -> Any:  # fmt: skip
        numbers, long = types.CPointer(types.int32), types.int64
        rows, taps = numbers if rows == numbers else long, taps if taps == types.none else numbers
        factors = types.Tuple((_ADDRESS, long, long))
        return types.void(_MATRIX, _MATRIX, rows, factors, _MATRIX, taps, long, long), emit

    return intrinsic(multiply)


@intrinsic
def subtract_products(
    _: Any, out: Any, start: Any, left: Any, right: Any, step: Any, depth: Any
) -> Any:
    """out = start − left right′, for `SIDE` rows of each. Every element is a whole register."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (*matrices, step, depth) = Code(builder), arguments
        out, start, left, right = ([code.past(m, r, step) for r in range(SIDE)] for m in matrices)

        def block(cells: list[tuple[int, int]]) -> None:
            def add(n: Any, sums: list[Any]) -> list[Any]:
                a, b = ([code.load(code.past(row, n, LANES)) for row in m] for m in (left, right))
                pairs = zip(cells, sums, strict=True)
                return [code.plus(total, builder.fneg(a[i]), b[j]) for (i, j), total in pairs]

            sums = code.loop(depth, [code.load(start[i], j) for i, j in cells], add)
            for (i, j), total in zip(cells, sums, strict=True):
                code.store(out[i], j, total)

        for first in range(0, SIDE**2, REGISTERS // 2):
            block([divmod(first + k, SIDE) for k in range(REGISTERS // 2)])

    return types.void(*[_ADDRESS] * 4, types.int64, types.int64), emit


@intrinsic
def dot_rows(_: Any, out: Any, matrix: Any, vector: Any, width: Any) -> Any:
    """The products of `LANES` rows with a vector. `width` is a multiple of `LANES`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (out, matrix, vector, width) = Code(builder), arguments
        first, step = cgutils.unpack_tuple(builder, matrix)

        def add(n: Any, sums: list[Any]) -> list[Any]:
            part, top = code.load(code.past(vector, n, LANES)), code.past(first, n, LANES)
            rows = (code.load(code.past(top, r, step)) for r in range(LANES))
            return [code.plus(total, row, part) for total, row in zip(sums, rows, strict=True)]

        sums = code.loop(builder.udiv(width, LONG(LANES)), [VECTOR(None)] * LANES, add)
        while len(sums) > 1:
            level = (1, 4) if len(sums) > LANES // 4 else (4, LANES)
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [builder.fadd(*code.alternate(*pair, *level)) for pair in pairs]
        code.store(out, 0, sums[0])

    return types.void(_ADDRESS, _MATRIX, _ADDRESS, types.int64), emit


def _define_transpose(function: Any) -> None:
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    code, (out, out_step, source, source_step, height, width) = Code(builder), function.args

    def present(row: int, rows: Any, columns: Any) -> Any:
        return builder.select(builder.icmp_signed("<", LONG(row), rows), columns, LONG(0))

    whole = LONG(LANES)
    with (
        cgutils.for_range_slice(builder, LONG(0), height, whole) as (i, _),
        cgutils.for_range_slice(builder, LONG(0), width, whole) as (j, _),
    ):
        rows, columns = (code.least(builder.sub(*x), whole) for x in ((height, i), (width, j)))
        reads, writes = (
            [code.past(code.past(code.past(first, a, step), b), r, step) for r in range(LANES)]
            for first, step, a, b in ((source, source_step, i, j), (out, out_step, j, i))
        )
        full = builder.icmp_signed("==", code.least(rows, columns), whole)
        with builder.if_else(full) as (inside, at_edge):
            with inside:
                turned = code.transposed([code.load(row) for row in reads])
                for row, value in zip(writes, turned, strict=True):
                    code.store(row, 0, value)
            with at_edge:
                counts = (present(r, rows, columns) for r in range(LANES))
                loaded = list(map(code.load_first, reads, counts))
                for r, value in enumerate(code.transposed(loaded)):
                    code.store_first(writes[r], present(r, columns, rows), value)
    builder.ret_void()


@intrinsic
def transpose(_: Any, out: Any, source: Any, rows: Any, columns: Any) -> Any:
    """Of a source with any number of rows and columns. Memory beyond them is not touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        operands = [x for k in (0, 1) for x in cgutils.unpack_tuple(builder, arguments[k])]
        operands += arguments[2:]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, kind, "transpose_blocks")
        if function.is_declaration:
            _define_transpose(function)
        builder.call(function, operands)

    return types.void(_MATRIX, _MATRIX, types.int64, types.int64), emit
