"""Vector operations on 64 pixels at once, which numba cannot find by itself."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64
_compiled: Callable[..., Callable[..., Any]] = intrinsic  # callers pass no typing context


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer()), vector


def _spread(builder: Any, vector: Any, value: Any) -> Any:
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@_compiled
def at_most(_: Any, values: Any, start: Any, limit: Any) -> Any:
    """A 64-bit mask with bit i set where `values[start + i] <= limit`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = _vector_at(context, builder, values, args[0], args[1])
        bits = builder.fcmp_ordered("<=", builder.load(pointer, align=4), _spread(builder, vector, args[2]))
        return builder.bitcast(bits, ir.IntType(LANES))

    return types.uint64(values, types.intp, values.dtype), generate


@_compiled
def add_where(_: Any, totals: Any, start: Any, mask: Any, amount: Any) -> Any:
    """Add `amount` to `totals[start + i]` where bit i of `mask` is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, vector = _vector_at(context, builder, totals, args[0], args[1])
        before = builder.load(pointer, align=4)
        after = builder.fadd(before, _spread(builder, vector, args[3]))
        chosen = builder.bitcast(args[2], ir.VectorType(ir.IntType(1), LANES))
        builder.store(builder.select(chosen, after, before), pointer, align=4)

    return types.void(totals, types.intp, types.uint64, totals.dtype), generate


@_compiled
def exchange(_: Any, values: Any, low: Any, high: Any) -> Any:
    """Swap `values[low + i]` and `values[high + i]` where the first is the larger."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = [_vector_at(context, builder, values, args[0], start)[0] for start in args[1:]]
        a, b = (builder.load(place, align=4) for place in places)
        builder.store(builder.select(builder.fcmp_ordered("<", a, b), a, b), places[0], align=4)
        builder.store(builder.select(builder.fcmp_ordered(">", a, b), a, b), places[1], align=4)

    return types.void(values, types.intp, types.intp), generate
