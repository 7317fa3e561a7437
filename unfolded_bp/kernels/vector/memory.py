"""Moving vectors to and from float32 arrays, without bounds checks.

An array's last axis is contiguous and padded with zeros to whole vectors. A complex array has
its two planes on the axis before: leave that index out, and the value is complex.
`load(a, i, j)` is thus real for `a` of `[R, C]` and complex for `a` of `[R, 2, C]`.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from unfolded_bp.kernels.vector.simd import (
    COMPLEX,
    FLOATS,
    INTEGERS,
    LANES,
    REAL,
    Parts,
    pack,
    repeat,
    unpack,
)

Array = Any  # for annotations: a NumPy array inside a kernel
_BYTES, _CACHE_LINE = 4, 64


def _addresses(context: Any, builder: Any, kind: Any, value: Any, index: list[Any]) -> list[Any]:
    """Where an element's real part lies, and its imaginary part if it has one."""
    array = context.make_array(kind)(context, builder, value)
    strides = cgutils.unpack_tuple(builder, array.strides)
    *leading, column = index
    address = builder.gep(array.data, [column])
    for position, stride in zip(leading, strides, strict=False):
        address = _advance(builder, address, builder.mul(position, stride))
    if len(index) == kind.ndim:
        return [address]
    return [address, _advance(builder, address, strides[-2])]


def _advance(builder: Any, address: Any, offset: Any) -> Any:
    in_bytes = builder.bitcast(address, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(in_bytes, [offset]), address.type)


def _index_type(array: Any, index: tuple[Any, ...]) -> Any:
    if array.dtype != types.float32 or array.ndim - len(index) not in (0, 1):
        raise TypeError(f"{len(index)} indices do not fit {array}")
    return types.StarArgTuple.from_types([types.intp] * len(index))


def _read(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, FLOATS.as_pointer()), align=_BYTES)


def _reader(read: Callable[[Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = cgutils.unpack_tuple(builder, values[1])
        addresses = _addresses(context, builder, signature.args[0], values[0], index)
        return pack(builder, Parts(*(read(builder, address) for address in addresses)))

    def declare(typing: Any, array: Any, *index: Any) -> Any:
        result = REAL if len(index) == array.ndim else COMPLEX
        return result(array, _index_type(array, index)), generate

    return intrinsic(declare)


load = _reader(_read)  # 16 neighbouring elements
spread = _reader(lambda builder, address: repeat(builder, builder.load(address)))  # one, 16 times


@intrinsic
def store(typing: Any, value: Any, array: Any, *index: Any) -> Any:
    """Write a vector. A real value written to a complex place has the imaginary part 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = unpack(context, builder, value, values[0])
        where = cgutils.unpack_tuple(builder, values[2])
        addresses = _addresses(context, builder, array, values[1], where)
        for part, address in zip(parts, addresses, strict=False):
            target = builder.bitcast(address, FLOATS.as_pointer())
            builder.store(part or FLOATS([0.0] * LANES), target, align=_BYTES)
        return context.get_dummy_value()

    return types.none(value, array, _index_type(array, index)), generate


@intrinsic
def unzip(typing: Any, low: Any, high: Any) -> Any:
    """The complex vector whose (real, imaginary) pairs fill two real vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        masks = (INTEGERS(list(range(start, 2 * LANES, 2))) for start in (0, 1))
        return pack(builder, Parts(*(builder.shuffle_vector(*values, mask) for mask in masks)))

    return COMPLEX(REAL, REAL), generate


@intrinsic
def zip_half(typing: Any, vector: Any, half: Any) -> Any:
    """The (real, imaginary) pairs of a complex vector's half 0 or 1: undoes `unzip`."""
    if not isinstance(half, types.IntegerLiteral):
        return None
    first = half.literal_value * LANES // 2
    mask = INTEGERS([first + k // 2 + LANES * (k % 2) for k in range(LANES)])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*unpack(context, builder, COMPLEX, values[0]), mask)

    return REAL(COMPLEX, half), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line of a flat array's element. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (address,) = _addresses(context, builder, array, values[0], [values[1]])
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, into_level_2, data = flag(0), flag(2), flag(1)
        builder.call(function, [builder.bitcast(address, pointer), to_read, into_level_2, data])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], owner: Any) -> Any:
    size = context.get_constant(types.intp, _BYTES)
    strides = [size]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(data, ir.FloatType().as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=owner)
    return array._getvalue()


@intrinsic
def scratch_like(typing: Any, vector: Any) -> Any:
    """Room on the stack for 16 vectors of the given one's type, not initialised."""
    shape = (LANES, 2, LANES) if vector == COMPLEX else (LANES, LANES)
    kind = types.Array(types.float32, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            data = builder.alloca(FLOATS, size=2 * LANES)
        extents = [context.get_constant(types.intp, extent) for extent in shape]
        return _array(context, builder, kind, data, extents, None)

    return kind(vector), generate


def _allocator(zeroed: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *extents, last = cgutils.unpack_tuple(builder, values[1])
        extents.append(builder.and_(builder.add(last, last.type(LANES - 1)), last.type(-LANES)))
        size = last.type(_BYTES)
        for extent in extents:
            size = builder.mul(size, extent)
        data, owner = _reserve(context, builder, signature.args[0], values[0], size)
        if zeroed:
            cgutils.memset(builder, data, size, 0)
        return _array(context, builder, signature.return_type, data, extents, owner)

    def declare(typing: Any, arena: Any, *shape: Any) -> Any:
        kind = types.Array(types.float32, len(shape), "C")
        return kind(arena, types.StarArgTuple.from_types([types.intp] * len(shape))), generate

    return intrinsic(declare)


def _reserve(context: Any, builder: Any, kind: Any, arena: Any, size: Any) -> tuple[Any, Any]:
    """The address of `size` bytes, and their owner if they are on the heap."""

    def on_heap() -> tuple[Any, Any]:
        owner = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
        return context.nrt.meminfo_data(builder, owner), owner

    if kind == types.none:
        return on_heap()
    array = context.make_array(kind)(context, builder, arena)
    counter = builder.bitcast(array.data, size.type.as_pointer())  # of the bytes in use
    start = builder.add(builder.load(counter), size.type(_CACHE_LINE))
    room = builder.mul(array.nitems, size.type(_BYTES))
    data, owner = (cgutils.alloca_once(builder, cgutils.voidptr_t) for _ in range(2))
    with builder.if_else(builder.icmp_signed("<=", builder.add(start, size), room)) as branches:
        with branches[0]:
            builder.store(builder.add(builder.load(counter), size), counter)
            base = builder.bitcast(array.data, cgutils.voidptr_t)
            builder.store(_advance(builder, base, start), data)
            builder.store(cgutils.voidptr_t(None), owner)
        with branches[1]:
            if context.enable_nrt:
                for value, place in zip(on_heap(), (data, owner), strict=True):
                    builder.store(value, place)
            else:  # its caller had to leave enough room
                kind = ir.FunctionType(ir.VoidType(), [])
                builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.trap"), [])
    return builder.load(data), builder.load(owner)


# `zeros(arena, *shape)`: arrays that start on a cache line, the last axis rounded up to whole
# vectors. They are cut from the flat array `arena` while it has room, which is quicker than the
# heap, and last until its first vector is zeroed. With `HEAP` for an arena they last while in use.
# A function that counts no references has the arena alone.
zeros, empty = _allocator(zeroed=True), _allocator(zeroed=False)
HEAP = None


@intrinsic
def borrowed(typing: Any, array: Any) -> Any:
    """The same array without its reference count, whose atomic updates are slow.

    Its owner must stay in use for longer than it does.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate
