"""Products of small matrices inside compiled kernels.

A Kalman filter is some twenty products a step, of matrices too small to repay a call to BLAS and
with rows too short for the compiler to vectorise. Here rows are padded with zeros to a multiple of
`WIDTH`, and a product is emitted as arithmetic on whole vectors, with llvmlite's builder. Each kind is
one function, since emitting every product in place would be much of the time to compile.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gradmatch.core.kernels.elementary import inline
from gradmatch.likelihood.marss.kernels.views import INDEX, NUMBER, parts

WIDTH = 8
# Rows summed at once, so that the processor has independent sums to overlap.
_ROWS = 4
_LANE, _VECTOR = ir.IntType(32), ir.VectorType(NUMBER, WIDTH)
_ZEROS = _VECTOR([0.0] * WIDTH)


@inline
def padded(size: int) -> int:
    return (size + WIDTH - 1) & -WIDTH


def _keep_apart(function: Any) -> None:
    function.attributes.add("optsize")
    function.attributes.add("noinline")


@intrinsic
def keep_loops_rolled(_: Any) -> Any:
    """For a kernel whose own loops are short or rare: LLVM is not to unroll them, nor to copy it into its callers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _keep_apart(builder.function)

    return types.void(), emit


@contextmanager
def _loop(builder: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Emit a loop from zero, which LLVM must leave rolled: these are too short to gain by unrolling."""
    before, (test, body, after) = builder.block, (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(INDEX)
    index.add_incoming(INDEX(0), before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INDEX(step), flags=["nsw"]), builder.block)
    module, hints = builder.module, ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")
    loop = ir.MDValue(module, (), str(len(module.metadata)))
    loop.operands = (loop, *(module.add_metadata([hint]) for hint in hints))  # LLVM requires that it name itself
    builder.branch(test).set_metadata("llvm.loop", loop)
    builder.position_at_end(after)


def _call(builder: Any, name: str, arguments: list[Any], emit: Callable[..., None]) -> None:
    """Call the module's function of this name, whose body `emit` makes when it is first needed."""
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if function.is_declaration:
        function.linkage = "linkonce_odr"  # so that a kernel shares one copy with those that it calls
        _keep_apart(function)
        inside = ir.IRBuilder(function.append_basic_block())
        emit(inside, *function.args)
        inside.ret_void()
    builder.call(function, arguments)


def _at(builder: Any, data: Any, down: Any, i: Any, offset: Any, kind: Any = NUMBER) -> Any:
    return builder.bitcast(builder.gep(data, [builder.add(builder.mul(i, down), offset)]), kind.as_pointer())


def _copy(builder: Any, rows: Any, columns: Any, out: Any, out_down: Any, source: Any, down: Any, across: Any) -> None:
    with _loop(builder, rows) as i, _loop(builder, columns) as j:
        builder.store(
            builder.load(_at(builder, source, down, i, builder.mul(j, across))), _at(builder, out, out_down, i, j)
        )


@intrinsic
def copy_into(_: Any, out: Any, source: Any) -> Any:
    """Copy a matrix into the top left of another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, given = (parts(builder, *each) for each in zip(signature.args, arguments, strict=True))
        _call(builder, "gradmatch_copy", [*given.shape, to.data, to.steps[0], given.data, *given.steps], _copy)

    return types.void(out, source), emit


@contextmanager
def _each_vector(builder: Any, kind: Any, view: Any) -> Iterator[Any]:
    """Emit a loop over a contiguous matrix with padded rows, which gives each vector's offset and address."""
    data, shape, _, _ = parts(builder, kind, view)
    with _loop(builder, builder.mul(*shape), WIDTH) as i:
        yield i, builder.bitcast(builder.gep(data, [i]), _VECTOR.as_pointer())


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_ZEROS, number, _LANE(0))
    return builder.shuffle_vector(first, _ZEROS, ir.VectorType(_LANE, WIDTH)([0] * WIDTH))


@intrinsic
def multiply_by(_: Any, out: Any, factor: Any) -> Any:
    """``out *= factor``, for a contiguous matrix with padded rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        with _each_vector(builder, out, arguments[0]) as (_, place):
            builder.store(builder.fmul(builder.load(place, align=8), _spread(builder, arguments[1])), place, align=8)

    return types.void(out, types.float64), emit


@intrinsic
def subtract(_: Any, out: Any, other: Any) -> Any:
    """``out -= other``, for contiguous matrices with padded rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = builder.extract_value(arguments[1], 0)
        with _each_vector(builder, out, arguments[0]) as (i, place):
            less = builder.load(builder.bitcast(builder.gep(data, [i]), place.type), align=8)
            builder.store(builder.fsub(builder.load(place, align=8), less), place, align=8)

    return types.void(out, other), emit


def _product(sign: int, with_base: bool) -> Any:
    def multiply(builder: Any, rows: Any, columns: Any, inner: Any, across: Any, *matrices: Any) -> None:
        """`matrices` are the address of each and the step down it. `across` is the step along a row of `left`."""
        out, *base, left, right = zip(matrices[::2], matrices[1::2], strict=True)
        combine = builder.fadd if sign > 0 else builder.fsub
        totals = [builder.alloca(_VECTOR) for _ in range(_ROWS)]

        def fill(group: list[tuple[Any, Any]], j: Any) -> None:
            for i, total in group:
                builder.store(builder.load(_at(builder, *base[0], i, j, _VECTOR), align=8) if base else _ZEROS, total)
            with _loop(builder, inner) as k:
                strip, offset = builder.load(_at(builder, *right, k, j, _VECTOR), align=8), builder.mul(k, across)
                for i, total in group:
                    factor = _spread(builder, builder.load(_at(builder, *left, i, offset)))
                    term = builder.fmul(factor, strip, flags=["contract"])
                    builder.store(combine(builder.load(total), term, flags=["contract"]), total)
            for i, total in group:
                builder.store(builder.load(total), _at(builder, *out, i, j, _VECTOR), align=8)

        with builder.if_else(builder.icmp_signed("==", rows, INDEX(1))) as (one_row, several):
            with one_row, _loop(builder, columns, WIDTH) as j:
                fill([(INDEX(0), totals[0])], j)
            with several, _loop(builder, columns, WIDTH) as j, _loop(builder, rows, _ROWS) as top:
                # A group that runs past the last row repeats its first.
                below = [builder.add(top, INDEX(step)) for step in range(_ROWS)]
                group = [builder.select(builder.icmp_signed("<", i, rows), i, top) for i in below]
                fill(list(zip(group, totals, strict=True)), j)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        views = [parts(builder, *each) for each in zip(signature.args, arguments, strict=True)]
        out, *_, left, right = views
        sizes = [*out.shape, right.shape[0], left.steps[1]]
        matrices = [part for view in views for part in (view.data, view.steps[0])]
        _call(builder, f"gradmatch_product_{sign}_{with_base}", sizes + matrices, multiply)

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
