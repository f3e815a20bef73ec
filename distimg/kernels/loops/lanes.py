"""Eight real or complex numbers side by side, as one value in a compiled loop.

numba vectorises only long inner loops, and the rows of a packed matrix are short. Arithmetic on these values
always uses vector instructions, on any processor that has them. A plain number in it stands for eight
alike, and takes the precision of the lanes. Nothing here can be called from Python.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distimg.kernels.loops import LANES

_FLAGS = ("contract",)
_INDEX = ir.IntType(32)
# Entries. From two to four sets of lanes do alike.
AHEAD = 4 * LANES

# The real part of a value, and its imaginary part if it has one.
Parts = list[Any]


class Lanes(types.Type):
    """The type of such a value."""

    def __init__(self, real: Any, is_complex: bool) -> None:
        self.real, self.is_complex = real, is_complex
        super().__init__(f"Lanes({real}, {'complex' if is_complex else 'real'})")

    @classmethod
    def of(cls, dtype: Any) -> "Lanes":
        return cls(getattr(dtype, "underlying_float", dtype), isinstance(dtype, types.Complex))


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(kind.real).get_value_type(), LANES)
        super().__init__(manager, kind, ir.ArrayType(vector, 1 + kind.is_complex))


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _spread(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, LANES)(ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _parts(context: Any, builder: Any, value: Any, kind: Any, real: Any) -> Parts:
    if isinstance(kind, Lanes):
        parts = [builder.extract_value(value, n) for n in range(1 + kind.is_complex)]
        convert = builder.fpext if real.bitwidth > kind.real.bitwidth else builder.fptrunc
        return [convert(part, ir.VectorType(context.get_value_type(real), LANES)) for part in parts]
    return [_spread(builder, context.cast(builder, value, kind, real))]


def _define(
    name: Any, typer: Callable[..., Any], emit: Callable[..., Any], *patterns: tuple[Any, ...]
) -> Any:
    """`emit` takes the builder and each argument's parts, and gives the result's parts or a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = next(kind.real for kind in signature.args if isinstance(kind, Lanes))
        pairs = zip(values, signature.args, strict=True)
        result = emit(builder, *(_parts(context, builder, *pair, real) for pair in pairs))
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    type_callable(name)(lambda _: typer)
    for pattern in patterns:
        lower_builtin(name, *pattern)(lower)
    return name


def _common(first: Any, second: Any) -> Lanes | None:
    kinds = [kind for kind in (first, second) if not isinstance(kind, (types.Float, types.Integer))]
    if not kinds or not all(isinstance(kind, Lanes) and kind.real == kinds[0].real for kind in kinds):
        return None
    return Lanes(kinds[0].real, any(kind.is_complex for kind in kinds))


def _add(builder: Any, x: Parts, y: Parts) -> Parts:
    return [builder.fadd(a, b, flags=_FLAGS) for a, b in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


def _negative(builder: Any, x: Parts) -> Parts:
    return [builder.fneg(part) for part in x]


def _multiply(builder: Any, x: Parts, y: Parts) -> Parts:
    terms = [builder.fmul(a, b, flags=_FLAGS) for a in x for b in y]
    return terms if len(terms) < 4 else _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _dot(builder: Any, x: Parts, y: Parts) -> Parts:
    terms = [builder.fmul(a, b, flags=_FLAGS) for a, b in zip(x, y, strict=False)]
    return _add(builder, terms[:1], terms[1:])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _each(name: str) -> Callable[..., Parts]:
    return lambda builder, x: [_call(builder, f"llvm.{name}.{_suffix(x[0].type)}", x[0].type, x[0])]


def _total(builder: Any, x: Parts) -> Any:
    vector = x[0]
    while (half := vector.type.count // 2) > 0:
        vector = builder.fadd(*(_shuffle(builder, vector, vector, range(n, n + half)) for n in (0, half)))
    return builder.extract_element(vector, _INDEX(0))


def _choose(builder: Any, small: Parts, large: Parts, yes: Parts, no: Parts) -> Parts:
    less, zero = builder.fcmp_ordered("<", small[0], large[0]), small[0].type([0] * LANES)
    pairs = zip([*yes, zero], [*no, zero], strict=False) if yes[1:] or no[1:] else [(yes[0], no[0])]
    return [builder.select(less, *pair) for pair in pairs][:2]


def _named(doc: str) -> Callable[..., Any]:
    def placeholder(*_: Any) -> Any:
        raise NotImplementedError(f"for compiled loops only: {doc}")

    return placeholder


def _same(x: Any) -> Lanes | None:
    return x if isinstance(x, Lanes) else None


def _real(x: Any) -> Lanes | None:
    return Lanes(x.real, False) if isinstance(x, Lanes) else None


_ONE, _TWO = (Lanes,), [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
for _names, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), lambda builder, x, y: _add(builder, x, _negative(builder, y))),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), lambda builder, x, y: [builder.fdiv(part, *y) for part in x]),
):
    for _name in _names:
        _define(_name, _common, _emit, *_TWO)
_define(operator.neg, _same, _negative, _ONE)

conj = _define(_named("the conjugates"), _same, lambda b, x: x[:1] + _negative(b, x[1:]), _ONE)
real = _define(_named("the real parts"), _real, lambda _, x: x[:1], _ONE)
imag = _define(_named("the imaginary parts"), _real, lambda _, x: x[1:], _ONE)
join = _define(_named("x + iy"), lambda x, y: Lanes(x.real, True), lambda _, x, y: x + y, _TWO[0])
dot = _define(_named("Re conj(x) y"), lambda x, y: _real(x), _dot, _TWO[0])
root = _define(_named("the square roots"), _real, _each("sqrt"), _ONE)
size = _define(_named("the moduli of real lanes"), _real, _each("fabs"), _ONE)
rint = _define(_named("the nearest whole numbers"), _real, _each("rint"), _ONE)
total = _define(_named("the sum of real lanes"), lambda x: x.real, _total, _ONE)
if_less = _define(
    _named("of (a, b, yes, no): yes where a < b, and else no"),
    lambda a, b, yes, no: _common(yes, no) or _common(a, b),
    _choose,
    (types.Any,) * 4,
)


def _keep_small(builder: Any) -> None:
    """Unrolling a loop over lanes, or copying it into its callers, gains nothing and compiles far slower."""
    attributes = builder.function.attributes
    if "alwaysinline" not in attributes:
        attributes.add("noinline")
        attributes.add("optsize")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Of the entry at an index, and the number of entries from there to the end of the last axis."""
    _keep_small(builder)
    kind, array = signature.args[0], context.make_array(signature.args[0])(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index = [context.cast(builder, value, own, types.intp) for value, own in pairs]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return pointer, builder.sub(builder.extract_value(array.shape, kind.ndim - 1), index[-1])


def _access(name: str, pairs: bool = False, within: bool = False) -> tuple[Any, Any]:
    """Loading and storing the eight entries of a C-ordered array that start at a tuple of indices."""

    def kind_of(array: Any, index: Any) -> Lanes:
        if array.layout != "C" or len(index) != array.ndim:
            raise TypeError(f"{name} takes a C-ordered array and a whole index")
        return Lanes(array.dtype, True) if pairs else Lanes.of(array.dtype)

    def move(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, woven = kind_of(*signature.args[:2]), isinstance(signature.args[0].dtype, types.Complex)
        pointer, left = _address(context, builder, signature, values)
        width = 2 * LANES if pairs or woven else LANES
        vector = ir.VectorType(context.get_value_type(kind.real), width)
        pointer, given = builder.bitcast(pointer, vector.as_pointer()), None
        if len(values) > 2:
            parts = _parts(context, builder, values[2], signature.args[2], kind.real)
            parts = [*parts, parts[0].type([0] * LANES)][:2]
            order = [n // 2 + n % 2 * LANES for n in range(width)] if woven else range(width)
            given = _shuffle(builder, parts[0], parts[1], order)
        found = cgutils.alloca_once(builder, vector)
        if within:
            with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), True) as (whole, some):
                with whole:
                    _move_all(builder, pointer, given, found)
                with some:
                    _move_some(builder, pointer, builder.mul(left, left.type(width // LANES)), given, found)
        else:
            _move_all(builder, pointer, given, found)
        if given is not None:
            return context.get_dummy_value()
        value, starts = builder.load(found), range(width // LANES)
        orders = (range(n, width, 2) if woven else range(n * LANES, (n + 1) * LANES) for n in starts)
        return cgutils.pack_array(builder, [_shuffle(builder, value, value, order) for order in orders])

    def getter(_: Any, array: Any, index: Any) -> Any:
        return kind_of(array, index)(array, index), move

    def setter(_: Any, array: Any, index: Any, value: Any) -> Any:
        return types.none(array, index, value), move

    return intrinsic(getter), intrinsic(setter)


def _move_all(builder: Any, pointer: Any, given: Any, found: Any) -> None:
    if given is None:
        builder.store(builder.load(pointer, align=4), found)
    else:
        builder.store(given, pointer, align=4)


def _move_some(builder: Any, pointer: Any, count: Any, given: Any, found: Any) -> None:
    """The first `count` numbers alone. Those that are not loaded are 0."""
    vector = found.type.pointee
    spare = cgutils.alloca_once(builder, vector)
    builder.store(vector([0] * vector.count) if given is None else given, spare)
    ends = [builder.bitcast(each, vector.element.as_pointer()) for each in (spare, pointer)]
    cgutils.memcpy(builder, *(ends if given is None else ends[::-1]), count)
    builder.store(builder.load(spare), found)


# These do not look for the end of the array. They are for arrays that a loop has padded itself.
load, store = _access("load")
# The same for complex numbers that are kept as eight real parts and then eight imaginary ones.
load_pair, store_pair = _access("load_pair", pairs=True)
# These stop at the end of the last axis, beyond which `read` gives 0. The start must lie within it.
read, write = _access("read", within=True)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch what lies AHEAD of an entry. A processor follows only a few rows at once by itself."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = builder.gep(_address(context, builder, signature, values)[0], [_INDEX(AHEAD)])
        # To read, into every cache, as data. An address beyond the array does no harm.
        arguments = builder.bitcast(entry, cgutils.voidptr_t), _INDEX(0), _INDEX(3), _INDEX(1)
        _call(builder, "llvm.prefetch", ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return types.none(array, index), emit


@intrinsic
def spread(_: Any, array: Any, value: Any) -> Any:
    """Real lanes, or eight copies of a number, in the precision of an array."""
    kind = Lanes(Lanes.of(array.dtype).real, False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _parts(context, builder, values[1], value, kind.real))

    return kind(array, value), emit


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """In place, the square of eight rows that starts at an index of a real, C-ordered matrix."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        corner, matrix = _address(context, builder, signature, values)[0], context.make_array(array)
        width = builder.extract_value(matrix(context, builder, values[0]).shape, 1)
        kind = ir.VectorType(context.get_value_type(array.dtype), LANES).as_pointer()
        places = [
            builder.bitcast(builder.gep(corner, [builder.mul(width, width.type(n))]), kind)
            for n in range(LANES)
        ]
        rows = [builder.load(place, align=4) for place in places]
        # Each round exchanges one bit of the row's number with that of the column's.
        for bit in (1 << n for n in range(LANES.bit_length() - 1)):
            orders = [[m & ~bit | own | LANES * bool(m & bit) for m in range(LANES)] for own in (0, bit)]
            rows = [
                _shuffle(builder, rows[n & ~bit], rows[n | bit], orders[bool(n & bit)]) for n in range(LANES)
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)
        return context.get_dummy_value()

    return types.none(array, index), emit
