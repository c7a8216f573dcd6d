"""Vector operations of the vote that numba cannot find. None checks its bounds, and all index flat."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

MASK_WORDS = 16  # of 16 bits, in a mask of rows
_compiled: Callable[..., Callable[..., Any]] = intrinsic  # callers pass no typing context


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: int) -> Any:
    """A pointer to `lanes` values of `array`, and the type of that vector."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer()), vector


def _broadcast(builder: Any, vector: Any, value: Any) -> Any:
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@_compiled
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate


@_compiled
def count_below(_: Any, values: Any, start: Any, limit: Any) -> Any:
    """How many of the 16 values from `values[start]` on are under `limit`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = _vector_at(context, builder, values, args[0], args[1], 16)
        below = builder.fcmp_ordered(
            "<", builder.load(pointer, align=4), _broadcast(builder, vector, args[2])
        )
        return builder.ctpop(builder.bitcast(below, ir.IntType(16)))

    return types.uint16(values, types.intp, values.dtype), generate


@_compiled
def split_mask(
    _: Any, masks: Any, source: Any, ranks: Any, feature: Any, limit: Any, low: Any, high: Any
) -> Any:
    """Move the bits of `masks[source]` into `masks[high]` where `ranks[feature] > limit`, else `masks[low]`.

    Returns whether any bit went to `low`, and whether any went to `high`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def row_of(kind: Any, array: Any, row: Any, length: int, start: int = 0) -> Any:
            place = builder.add(builder.mul(row, row.type(length)), row.type(start))
            return _vector_at(context, builder, kind, array, place, MASK_WORDS)

        pointer, words = row_of(masks, args[0], args[1], MASK_WORDS)
        rows, above = builder.load(pointer, align=2), words(None)
        builder.store(words(None), pointer, align=2)
        for bit in range(16):
            place, vector = row_of(ranks, args[2], args[3], 16 * MASK_WORDS, bit * MASK_WORDS)
            exceeds = builder.icmp_signed(
                ">", builder.load(place, align=2), _broadcast(builder, vector, args[4])
            )
            above = builder.or_(above, builder.select(exceeds, words([1 << bit] * MASK_WORDS), words(None)))
        went_high = builder.and_(rows, above)
        everything = ir.IntType(16 * MASK_WORDS)
        any_moved = []
        for target, moved in ((args[5], builder.xor(rows, went_high)), (args[6], went_high)):
            pointer = row_of(masks, args[0], target, MASK_WORDS)[0]
            builder.store(builder.or_(builder.load(pointer, align=2), moved), pointer, align=2)
            any_moved.append(builder.icmp_unsigned("!=", builder.bitcast(moved, everything), everything(0)))
        return context.make_tuple(builder, signature.return_type, any_moved)

    result = types.UniTuple(types.boolean, 2)
    return result(masks, types.intp, ranks, types.intp, ranks.dtype, types.intp, types.intp), generate
