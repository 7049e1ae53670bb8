"""Products of small matrices inside compiled kernels.

A Kalman filter is some twenty products a step, of matrices too small to repay a call to BLAS and
with rows too short for the compiler to vectorise. Here rows are padded with zeros to a multiple of
`WIDTH`, and each product is emitted in place as arithmetic on whole vectors, with llvmlite's builder.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.compiling import compiler
from gradmatch.core.kernels.elementary import kernel

WIDTH = 8
# Rows summed at once, so that the processor has independent sums to overlap.
_ROWS = 4
_INDEX, _LANE, _NUMBER = ir.IntType(types.intp.bitwidth), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(_NUMBER, WIDTH)


@kernel
def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


@kernel
def pad(matrix: Floats) -> Floats:
    out = np.zeros((matrix.shape[0], padded(matrix.shape[1])))
    copy_into(out, matrix)
    return out


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _NUMBER.as_pointer())

    return types.CPointer(types.float64)(address), emit


@compiler(forceinline=True)
def borrowed(array: Floats) -> Floats:
    """A view that does not keep its contiguous array alive, so that slices of it cost no atomic reference counts."""
    return carray(_pointer(array.ctypes.data), array.shape)


@contextmanager
def _loop(builder: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Emit a loop from zero, which LLVM must leave rolled: unrolling these was most of the time to compile."""
    before, (test, body, after) = builder.block, (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(_INDEX)
    index.add_incoming(_INDEX(0), before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, _INDEX(step), flags=["nsw"]), builder.block)
    module, hints = builder.module, ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")
    loop = ir.MDValue(module, (), str(len(module.metadata)))
    loop.operands = (loop, *(module.add_metadata([hint]) for hint in hints))  # LLVM requires that it name itself
    builder.branch(test).set_metadata("llvm.loop", loop)
    builder.position_at_end(after)


class _Matrix:
    """An argument of an intrinsic, whose entries are read and written as numbers or as vectors."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._builder, self._array = builder, context.make_array(kind)(context, builder, value)
        self.rows, self.columns = (builder.extract_value(self._array.shape, axis) for axis in (0, 1))

    def at(self, i: Any, j: Any, kind: Any = _NUMBER) -> Any:
        builder, array = self._builder, self._array
        down, across = (builder.mul(k, builder.extract_value(array.strides, axis)) for axis, k in enumerate((i, j)))
        start = builder.bitcast(array.data, ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [builder.add(down, across)]), kind.as_pointer())


@intrinsic
def copy_into(_: Any, out: Any, source: Any) -> Any:
    """Copy a matrix into the top left of another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, given = (_Matrix(context, builder, *each) for each in zip(signature.args, arguments, strict=True))
        with _loop(builder, given.rows) as i, _loop(builder, given.columns) as j:
            builder.store(builder.load(given.at(i, j)), to.at(i, j))

    return types.void(out, source), emit


def _product(sign: int, with_base: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrices = (_Matrix(context, builder, *each) for each in zip(signature.args, arguments, strict=True))
        out, *base, left, right = matrices
        zeros, first_lane = _VECTOR([0.0] * WIDTH), ir.VectorType(_LANE, WIDTH)([0] * WIDTH)
        combine = builder.fadd if sign > 0 else builder.fsub
        with builder.goto_entry_block():  # only there does LLVM keep them in registers
            totals = [builder.alloca(_VECTOR) for _ in range(_ROWS)]
        with _loop(builder, out.columns, WIDTH) as j, _loop(builder, out.rows, _ROWS) as top:
            # A group that runs past the last row repeats its first.
            below = [builder.add(top, _INDEX(step)) for step in range(_ROWS)]
            rows = [builder.select(builder.icmp_signed("<", i, out.rows), i, top) for i in below]
            group = list(zip(rows, totals, strict=True))
            for i, total in group:
                builder.store(builder.load(base[0].at(i, j, _VECTOR), align=8) if base else zeros, total)
            with _loop(builder, right.rows) as k:
                strip = builder.load(right.at(k, j, _VECTOR), align=8)
                for i, total in group:
                    factor = builder.insert_element(zeros, builder.load(left.at(i, k)), _LANE(0))
                    term = builder.fmul(builder.shuffle_vector(factor, zeros, first_lane), strip, flags=["contract"])
                    builder.store(combine(builder.load(total), term, flags=["contract"]), total)
            for i, total in group:
                builder.store(builder.load(total), out.at(i, j, _VECTOR), align=8)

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
