"""Products of small matrices inside compiled kernels.

A Kalman filter is some twenty products a step, of matrices too small to repay a call to BLAS and
with rows too short for the compiler to vectorise. Here rows are padded with zeros to a multiple of
`WIDTH`, and each product is emitted in place as arithmetic on whole vectors.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.elementary import kernel

WIDTH = 8
# Rows summed at once, so that the processor has independent sums to overlap.
_ROWS = 4


@kernel
def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


@kernel
def pad(matrix: Floats) -> Floats:
    out = np.zeros((matrix.shape[0], padded(matrix.shape[1])))
    copy_into(out, matrix)
    return out


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """A view that does not keep its array alive, so that slices of it cost no atomic reference counts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), emit


def _keep_rolled(builder: Any, first_block: int) -> None:
    """Leave as they are the loops emitted since `first_block`. Unrolling them was most of the time to compile."""
    module, blocks = builder.module, builder.function.blocks[first_block:]
    hints = [module.add_metadata([hint]) for hint in ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")]
    for place, block in enumerate(blocks):
        if isinstance(block.terminator, ir.Branch) and block.terminator.operands[0] in blocks[:place]:
            loop = ir.MDValue(module, (), str(len(module.metadata)))
            loop.operands = (loop, *hints)  # LLVM knows a loop's hints by their naming themselves
            block.terminator.set_metadata("llvm.loop", loop)


@intrinsic
def copy_into(_: Any, out: Any, source: Any) -> Any:
    """Copy a matrix into the top left of another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        arrays = [context.make_array(kind)(context, builder, value) for kind, value in pairs]
        shape, first_block = cgutils.unpack_tuple(builder, arrays[1].shape), len(builder.function.blocks)
        with cgutils.loop_nest(builder, shape, shape[0].type) as (i, j):
            to, start = (_address(builder, array, i, j, ir.DoubleType()) for array in arrays)
            builder.store(builder.load(start), to)
        _keep_rolled(builder, first_block)
        return context.get_dummy_value()

    return types.void(out, source), emit


def _address(builder: Any, array: Any, i: Any, j: Any, kind: Any) -> Any:
    down, across = cgutils.unpack_tuple(builder, array.strides)
    offset = builder.add(builder.mul(i, down), builder.mul(j, across))
    return builder.bitcast(builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset]), kind.as_pointer())


def _product(sign: int, with_base: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        out, left, right = arrays[0], arrays[-2], arrays[-1]
        vector, lane = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)
        address, first_block = partial(_address, builder), len(builder.function.blocks)
        rows, columns = cgutils.unpack_tuple(builder, out.shape)
        inner = builder.extract_value(right.shape, 0)
        zeros, totals = ir.Constant(vector, [0.0] * WIDTH), [cgutils.alloca_once(builder, vector) for _ in range(_ROWS)]
        spread, combine = (
            ir.Constant(ir.VectorType(lane, WIDTH), [0] * WIDTH),
            builder.fadd if sign > 0 else builder.fsub,
        )
        with (
            cgutils.for_range_slice(builder, rows.type(0), columns, rows.type(WIDTH)) as (j, _),
            cgutils.for_range_slice(builder, rows.type(0), rows, rows.type(_ROWS)) as (top, _),
        ):
            # A group that runs past the last row repeats its first.
            below = [builder.add(top, rows.type(step)) for step in range(_ROWS)]
            group = [
                (builder.select(builder.icmp_signed("<", i, rows), i, top), total)
                for i, total in zip(below, totals, strict=True)
            ]
            for i, total in group:
                builder.store(builder.load(address(arrays[1], i, j, vector), align=8) if with_base else zeros, total)
            with cgutils.for_range(builder, inner) as k:
                strip = builder.load(address(right, k.index, j, vector), align=8)
                for i, total in group:
                    factor = builder.insert_element(
                        zeros, builder.load(address(left, i, k.index, ir.DoubleType())), lane(0)
                    )
                    term = builder.fmul(builder.shuffle_vector(factor, zeros, spread), strip, flags=["contract"])
                    builder.store(combine(builder.load(total), term, flags=["contract"]), total)
            for i, total in group:
                builder.store(builder.load(total), address(out, i, j, vector), align=8)
        _keep_rolled(builder, first_block)
        return context.get_dummy_value()

    def typed_with_base(_: Any, out: Any, base: Any, left: Any, right: Any) -> Any:
        return types.void(out, base, left, right), emit

    def typed(_: Any, out: Any, left: Any, right: Any) -> Any:
        return types.void(out, left, right), emit

    return intrinsic(typed_with_base if with_base else typed)


# Each fills all of `out`, summing over the rows of `right`. All but `left` must have padded rows,
# and `out` may be `base` but not a factor.
product = _product(+1, with_base=False)  # product(out, left, right)
add_product = _product(+1, with_base=True)  # add_product(out, base, left, right)
subtract_product = _product(-1, with_base=True)
