"""A plain kind of array for the Kalman filter's kernels, which numba compiles several times faster than its own.

For each slice or entry of an array numba emits checks and the arithmetic of negative indices.
A `View` has neither. Its indices and the ends of its slices must not be negative, and a slice has no step.
It has ``len`` and ``T``, and exists only inside a kernel.
"""

import operator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

INDEX, NUMBER = ir.IntType(types.intp.bitwidth), ir.DoubleType()


class View(types.Type):
    """Of floats. An `owner` keeps its memory alive, and so do its slices, at the cost of an atomic count for each."""

    def __init__(self, ndim: int, owner: bool = False) -> None:
        self.ndim, self.owner = ndim, owner
        super().__init__(f"View({ndim}, {owner})")


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        sizes = [(f"{part}{axis}", types.intp) for part in ("size", "step") for axis in range(kind.ndim)]
        memory = [("memory", types.MemInfoPointer(types.float64))] * kind.owner
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *sizes, *memory])


class Parts(NamedTuple):
    """A view's values in the code that is being emitted."""

    data: Any  # the address of the first entry
    shape: list[Any]
    steps: list[Any]  # along each axis, in entries
    memory: list[Any]  # empty unless it is an owner


def parts(builder: Any, kind: View, view: Any) -> Parts:
    data, *rest = (builder.extract_value(view, k) for k in range(len(view.type.elements)))
    return Parts(data, rest[: kind.ndim], rest[kind.ndim : 2 * kind.ndim], rest[2 * kind.ndim :])


def _made(builder: Any, data: Any, shape: Any, steps: Any, memory: Any = ()) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, *shape, *steps, *memory])


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """A view of a contiguous array. It does not keep the array alive, so that must be an argument, or be used later."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, given.shape)
        return _made(builder, given.data, shape, _row_major(builder, shape))

    return (View(array.ndim)(array), emit) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def as_matrix(_: Any, vector: Any, rows: Any, columns: Any) -> Any:
    """The entries from the start of a view on, which must be contiguous, as a matrix. It is borrowed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view, *shape = arguments
        return _made(builder, builder.extract_value(view, 0), shape, _row_major(builder, shape))

    return View(2)(vector, types.intp, types.intp), emit


@intrinsic
def zeros(_: Any, rows: Any, columns: Any) -> Any:
    """A new matrix."""

    def emit(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
        size = builder.mul(builder.mul(*shape), INDEX(8))
        memory = context.nrt.meminfo_alloc_aligned(builder, size, 64)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, size, 0)
        return _made(builder, builder.bitcast(data, NUMBER.as_pointer()), shape, _row_major(builder, shape), [memory])

    return View(2, owner=True)(types.intp, types.intp), emit


def _row_major(builder: Any, shape: Any) -> list[Any]:
    steps = [INDEX(1)]
    for size in shape[:0:-1]:
        steps.insert(0, builder.mul(size, steps[0]))
    return steps


def _each(index: Any) -> list[Any]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


@type_callable(operator.getitem)
def _type_of_item(_: Any) -> Any:
    def typed(view: Any, index: Any) -> Any:
        if isinstance(view, View):
            left = view.ndim - sum(isinstance(each, types.Integer) for each in _each(index))
            return View(left, view.owner) if left else types.float64

    return typed


@type_callable(operator.setitem)
def _type_of_setting(_: Any) -> Any:
    def typed(view: Any, index: Any, value: Any) -> Any:
        if isinstance(view, View) and [isinstance(each, types.Integer) for each in _each(index)] == [True] * view.ndim:
            return types.none

    return typed


def _indexed(context: Any, builder: Any, signature: Any, arguments: Any) -> Parts:
    (kind, index), (view, value) = signature.args[:2], arguments[:2]
    data, shape, steps, memory = parts(builder, kind, view)
    values = cgutils.unpack_tuple(builder, value, len(index)) if isinstance(index, types.BaseTuple) else [value]
    for axis, (each, start) in reversed(list(enumerate(zip(_each(index), values, strict=True)))):
        step = steps[axis]
        if isinstance(each, types.Integer):
            start = context.cast(builder, start, each, types.intp)
            del shape[axis], steps[axis]
        else:
            start, stop = builder.extract_value(start, 0), builder.extract_value(start, 1)
            stop = builder.select(builder.icmp_signed("<", stop, shape[axis]), stop, shape[axis])
            shape[axis] = builder.sub(stop, start)
        data = builder.gep(data, [builder.mul(start, step, flags=["nsw"])], inbounds=True)
    return Parts(data, shape, steps, memory)


@lower_builtin(operator.getitem, View, types.Any)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, shape, steps, memory = _indexed(context, builder, signature, arguments)
    if not shape:
        return builder.load(data)
    return impl_ret_borrowed(context, builder, signature.return_type, _made(builder, data, shape, steps, memory))


@lower_builtin(operator.setitem, View, types.Any, types.Number)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], types.float64)
    builder.store(value, _indexed(context, builder, signature, arguments).data)
    return context.get_dummy_value()


@type_callable(len)
def _type_of_length(_: Any) -> Any:
    return lambda view: types.intp if isinstance(view, View) else None


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def resolve_T(self, view: View) -> View:
        return view


@lower_getattr(View, "T")
def _turned(context: Any, builder: Any, kind: View, view: Any) -> Any:
    data, shape, steps, memory = parts(builder, kind, view)
    return impl_ret_borrowed(context, builder, kind, _made(builder, data, shape[::-1], steps[::-1], memory))
