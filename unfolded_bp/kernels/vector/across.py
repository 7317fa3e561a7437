"""Work across 16 vectors at once, for kernels that give each lane a problem of its own."""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from unfolded_bp.kernels.vector.simd import FLOATS, INTEGERS, LANES, REAL, repeat

_WORD, _LONG = ir.IntType(32), ir.IntType(64)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _vector_at(builder: Any, data: Any, index: Any, kind: Any = FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _in_lanes(builder: Any, number: Any) -> Any:
    return repeat(builder, builder.trunc(number, _WORD))


@intrinsic
def turn(
    typing: Any, target: Any, to: Any, ahead: Any, source: Any, at: Any, skip: Any, count: Any
) -> Any:
    """Transpose 16 x 16 numbers between two float32 arrays, which are taken as flat.

    Row k starts at `at[k] + skip` of the source, and has `count` numbers: nothing beyond them is
    read. Column k is written whole, from `to[k] + ahead` of the target on.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def vectors(first: int) -> Iterator[Any]:
            data, starts = (
                _data(context, builder, signature.args[k], values[k]) for k in (first, first + 1)
            )
            for k in range(LANES):
                start = builder.load(builder.gep(starts, [_LONG(k)]))
                yield _vector_at(builder, data, builder.add(start, values[first + 2]))

        mask = builder.icmp_signed("<", INTEGERS(list(range(LANES))), _in_lanes(builder, values[6]))
        kind = ir.FunctionType(FLOATS, [FLOATS.as_pointer(), _WORD, mask.type, FLOATS])
        read = cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.load.v16f32.p0")
        rows = [builder.call(read, [each, _WORD(4), mask, FLOATS(None)]) for each in vectors(3)]
        for _ in range(2):  # within blocks of four lanes, where shuffles are cheapest
            rows = _interleaved(builder, rows, 1)
        for _ in range(2):
            rows = _interleaved(builder, rows, 4)
        for row, address in zip(rows, vectors(0), strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.none(target, to, types.intp, source, at, types.intp, types.intp), generate


def _interleaved(builder: Any, rows: list[Any], size: int) -> list[Any]:
    """Half a transposition of 4 x 4 items of `size` lanes, whose rows lie `size` apart."""
    result = list(rows)
    for first in (k for k in range(LANES) if k // size % 4 == 0):
        for place in range(4):
            mask = []
            for lane in range(LANES):
                item = lane // size % 4
                mask.append(lane + (2 * (place % 2) + item // 2 - item) * size + LANES * (item % 2))
            a, b = rows[first + place // 2 * size], rows[first + (place // 2 + 2) * size]
            result[first + place * size] = builder.shuffle_vector(a, b, INTEGERS(mask))
    return result


def _network(emit: Callable[[Any, Callable[[Any], list[Any]], Any], tuple[list[Any], Any]]) -> Any:
    """Of a flat array and a place in it. Positive floats are ordered as their bits are."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = _data(context, builder, signature.args[0], values[0])

        def addresses(start: Any) -> list[Any]:
            places = (builder.add(start, _LONG(k * LANES)) for k in range(LANES))
            return [_vector_at(builder, data, place, INTEGERS) for place in places]

        def read(start: Any) -> list[Any]:
            return [builder.load(address, align=4) for address in addresses(start)]

        rows, start = emit(builder, read, values[1])
        for row, address in zip(rows, addresses(start), strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return intrinsic(lambda typing, keys, at: (types.none(keys, types.intp), generate))


def _ordered(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    is_less = builder.icmp_signed("<", a, b)
    return builder.select(is_less, a, b), builder.select(is_less, b, a)


def _sorted(builder: Any, rows: list[Any]) -> list[Any]:
    """Batcher's odd-even merge sort."""

    def merged(a: list[Any], b: list[Any]) -> list[Any]:
        if len(a) == 1:
            return list(_ordered(builder, a[0], b[0]))
        even, odd = merged(a[::2], b[::2]), merged(a[1::2], b[1::2])
        pairs = (_ordered(builder, *pair) for pair in zip(odd, even[1:], strict=False))
        return [even[0], *(each for pair in pairs for each in pair), odd[-1]]

    if not (half := len(rows) // 2):
        return rows
    return merged(_sorted(builder, rows[:half]), _sorted(builder, rows[half:]))


@_network
def sort(builder: Any, read: Any, at: Any) -> tuple[list[Any], Any]:
    """In each lane, put the 16 positive vectors from `at` on in rising order."""
    return _sorted(builder, read(at)), at


@_network
def keep_least(builder: Any, read: Any, at: Any) -> tuple[list[Any], Any]:
    """Of the 16 sorted vectors at 0 and the 16 at `at`, leave the least at 0, sorted."""
    pairs = zip(read(_LONG(0)), read(at)[::-1], strict=True)
    rows = [_ordered(builder, *pair)[0] for pair in pairs]
    for step in (8, 4, 2, 1):  # they rise and then fall, which four rounds sort
        for k in (k for k in range(LANES) if not k & step):
            rows[k], rows[k + step] = _ordered(builder, rows[k], rows[k + step])
    return rows, _LONG(0)


@intrinsic
def field(typing: Any, word: Any, shift: Any, mask: Any) -> Any:
    """The number that the bits `mask << shift` of each lane hold."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift, mask = (_in_lanes(builder, each) for each in values[1:])
        bits = builder.lshr(builder.bitcast(values[0], INTEGERS), shift)
        return builder.sitofp(builder.and_(bits, mask), FLOATS)

    return REAL(REAL, types.intp, types.intp), generate


@intrinsic
def with_field(typing: Any, word: Any, shift: Any, mask: Any, number: Any) -> Any:
    """`word` with a whole number, or a vector of them, in its bits `mask << shift`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift, mask = (_in_lanes(builder, each) for each in values[1:3])
        is_vector = number == REAL
        new = builder.fptosi(values[3], INTEGERS) if is_vector else _in_lanes(builder, values[3])
        others = builder.xor(builder.shl(mask, shift), INTEGERS([-1] * LANES))
        rest = builder.and_(builder.bitcast(values[0], INTEGERS), others)
        return builder.bitcast(builder.or_(rest, builder.shl(new, shift)), FLOATS)

    return REAL(REAL, types.intp, types.intp, REAL if number == REAL else types.intp), generate
