"""Real and complex vectors of 16 floats as Numba values, with arithmetic on them.

Kernels written with these are vectorised by construction. LLVM maps a vector to one AVX-512
register, two AVX2 ones or four NEON ones. Plain numbers mix in and apply to every lane.

Which products fuse with a sum is decided here, from the expression as written. If the optimiser
were free to choose, two compilations could round differently, and a seed's counts could change.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
PAIR = 2 * LANES  # the floats of a complex vector
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class VectorType(types.Type):
    """The Numba type of a vector."""


REAL, COMPLEX = VectorType("real_vector"), VectorType("complex_vector")
Vector = Any  # for annotations: a real or complex vector inside a kernel


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, FLOATS if kind == REAL else ir.ArrayType(FLOATS, 2))


class Parts(NamedTuple):
    """A vector while code is generated: LLVM values, `im` being None for a real one."""

    re: Any
    im: Any = None


def repeat(builder: Any, scalar: Any) -> Any:
    """An LLVM scalar in every lane."""
    blank = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, INTEGERS([0] * LANES))


def _is(value: Any, operation: str) -> bool:
    return getattr(value, "opname", None) == operation


def unpack(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    if kind == COMPLEX:
        if _is(value, "insertvalue"):  # just packed: keep its parts' origins in sight
            return Parts(value.aggregate.value, value.value)
        return Parts(builder.extract_value(value, 0), builder.extract_value(value, 1))
    if kind == REAL:
        return Parts(value)
    return Parts(repeat(builder, context.cast(builder, value, kind, types.float32)))


def pack(builder: Any, parts: Parts) -> Any:
    return parts.re if parts.im is None else cgutils.pack_array(builder, list(parts))


def _widest(*kinds: Any) -> VectorType:
    return COMPLEX if COMPLEX in kinds else REAL


def _generator(emit: Callable[..., Parts]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        typed = zip(signature.args, values, strict=True)
        operands = (unpack(context, builder, kind, value) for kind, value in typed)
        return pack(builder, emit(builder, *operands))

    return generate


def _operator(*symbols: Any) -> Callable[[Callable[..., Parts]], Callable[..., Parts]]:
    def register(emit: Callable[..., Parts]) -> Callable[..., Parts]:
        def result(a: Any, b: Any) -> VectorType | None:
            return _widest(a, b) if isinstance(a, VectorType) or isinstance(b, VectorType) else None

        pairs = ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType))
        for symbol in symbols:
            type_callable(symbol)(lambda context: result)
            for pair in pairs:
                lower_builtin(symbol, *pair)(_generator(emit))
        return emit

    return register


def _unary(result: VectorType | None) -> Callable[[Callable[..., Parts]], Any]:
    """A function of one vector; its result has the type `result`, or else the argument's."""
    return lambda emit: intrinsic(lambda typing, a: ((result or _widest(a))(a), _generator(emit)))


def _binary(result: VectorType) -> Callable[[Callable[..., Parts]], Any]:
    return lambda emit: intrinsic(lambda typing, a, b: (result(a, b), _generator(emit)))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(FLOATS, [FLOATS] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, operands)


def _plus(builder: Any, a: Any, b: Any) -> Any:
    """a + b of two planes, either of which may be None. A product is added without rounding."""
    if a is None or b is None:
        return a or b
    for product, rest in ((b, a), (a, b)):
        if _is(product, "fmul"):
            return _call(builder, "fmuladd", *product.operands, rest)
    return builder.fadd(a, b)


def _minus(builder: Any, a: Any) -> Any:
    if _is(a, "fmul"):
        return builder.fmul(builder.fneg(a.operands[0]), a.operands[1])
    return a and builder.fneg(a)


def _negate(builder: Any, a: Parts) -> Parts:
    return Parts(_minus(builder, a.re), _minus(builder, a.im))


@_operator(operator.add, operator.iadd)
def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return Parts(_plus(builder, a.re, b.re), _plus(builder, a.im, b.im))


@_operator(operator.sub, operator.isub)
def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, _negate(builder, b))


type_callable(operator.neg)(lambda context: lambda a: a if isinstance(a, VectorType) else None)
lower_builtin(operator.neg, VectorType)(_generator(_negate))


def _terms(builder: Any, a: Parts, b: Parts) -> list[Parts]:
    """One or two vectors that add up to a b."""

    def times(x: Any, y: Any) -> Any:
        return y and builder.fmul(x, y)

    if b.im is None:
        a, b = b, a
    terms = [Parts(times(a.re, b.re), times(a.re, b.im))]
    if a.im is not None:
        terms.append(Parts(_minus(builder, times(a.im, b.im)), times(a.im, b.re)))
    return terms


def _sum(builder: Any, total: Parts, *terms: Parts) -> Parts:
    for term in terms:
        total = _add(builder, total, term)
    return total


@_operator(operator.mul, operator.imul)
def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    return _sum(builder, *_terms(builder, a, b))


@_operator(operator.truediv)
def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    if b.im is not None:
        raise TypeError("cannot divide by a complex vector")
    return Parts(*(part and builder.fdiv(part, b.re) for part in a))


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, in fused multiply-adds alone."""

    def emit(builder: Any, total: Parts, a: Parts, b: Parts) -> Parts:
        return _sum(builder, total, *_terms(builder, a, b))

    return _widest(total, a, b)(total, a, b), _generator(emit)


@intrinsic
def if_equal(typing: Any, a: Any, b: Any, equal: Any, otherwise: Any) -> Any:
    """Lane by lane, `equal` where a is b. Real vectors."""

    def emit(builder: Any, a: Parts, b: Parts, equal: Parts, otherwise: Parts) -> Parts:
        return Parts(builder.select(builder.fcmp_ordered("==", a.re, b.re), equal.re, otherwise.re))

    return REAL(a, b, equal, otherwise), _generator(emit)


@intrinsic
def choose(typing: Any, test: Any, positive: Any, otherwise: Any) -> Any:
    """Lane by lane, `positive` where `test` is above 0. Real vectors."""

    def emit(builder: Any, test: Parts, a: Parts, b: Parts) -> Parts:
        above = builder.fcmp_ordered(">", test.re, FLOATS([0.0] * LANES))
        return Parts(builder.select(above, a.re, b.re))

    return REAL(test, positive, otherwise), _generator(emit)


@_unary(None)
def conj(builder: Any, a: Parts) -> Parts:
    return Parts(a.re, a.im and builder.fneg(a.im))


@_unary(COMPLEX)
def times_minus_j(builder: Any, a: Parts) -> Parts:
    return Parts(a.im, builder.fneg(a.re))


@_unary(None)
def zero_like(builder: Any, a: Parts) -> Parts:
    zero = FLOATS([0.0] * LANES)
    return Parts(zero, a.im and zero)


@_unary(REAL)
def real(builder: Any, a: Parts) -> Parts:
    """The real part; of a plain number, that number in every lane."""
    return Parts(a.re)


@_unary(REAL)
def imag(builder: Any, a: Parts) -> Parts:
    return Parts(a.im)


@_binary(COMPLEX)
def join(builder: Any, re: Parts, im: Parts) -> Parts:
    return Parts(re.re, im.re)


@_unary(REAL)
def power(builder: Any, a: Parts) -> Parts:
    """|a|^2."""
    return _sum(builder, *(_multiply(builder, Parts(x), Parts(x)) for x in a if x is not None))


@_unary(REAL)
def magnitude(builder: Any, a: Parts) -> Parts:
    """|a| of a real vector."""
    return Parts(_call(builder, "fabs", a.re))


@_binary(REAL)
def with_sign(builder: Any, a: Parts, sign: Parts) -> Parts:
    return Parts(_call(builder, "copysign", a.re, sign.re))


@_binary(REAL)
def larger(builder: Any, a: Parts, b: Parts) -> Parts:
    return Parts(builder.select(builder.fcmp_ordered(">", a.re, b.re), a.re, b.re))


@_binary(REAL)
def smaller(builder: Any, a: Parts, b: Parts) -> Parts:
    return Parts(builder.select(builder.fcmp_ordered("<", a.re, b.re), a.re, b.re))


@_unary(REAL)
def one_hot(builder: Any, lane: Parts) -> Parts:
    """1 in the given lane; all 0 if there is no such lane."""
    here = builder.fcmp_ordered("==", lane.re, FLOATS([float(k) for k in range(LANES)]))
    return Parts(builder.uitofp(here, FLOATS))


@_unary(REAL)
def low_bits_to_exponent(builder: Any, a: Parts) -> Parts:
    """2^(k - 127), where k is the lowest 8 bits of each lane."""
    shifted = builder.shl(builder.bitcast(a.re, INTEGERS), INTEGERS([23] * LANES))
    return Parts(builder.bitcast(shifted, FLOATS))


@_unary(REAL)
def root(builder: Any, a: Parts) -> Parts:
    return Parts(_call(builder, "sqrt", a.re))


@_unary(COMPLEX)
def split_exponent(builder: Any, a: Parts) -> Parts:
    """m and e of a = m 2^e, with m from 0.707 to 1.414, as the planes of one value."""
    bits, places = builder.bitcast(a.re, INTEGERS), INTEGERS([23] * LANES)
    exponent = builder.ashr(builder.sub(bits, INTEGERS([0x3F3504F3] * LANES)), places)
    mantissa = builder.sub(bits, builder.shl(exponent, places))
    return Parts(builder.bitcast(mantissa, FLOATS), builder.sitofp(exponent, FLOATS))


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """One lane of a real vector, as a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(REAL, types.intp), generate
