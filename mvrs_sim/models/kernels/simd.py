"""SIMD operations for numba's kernels, on vectors of 8 float64 or 16 float32 numbers (lanes).

LLVM vectorises long loops well, but a row of 15 numbers is too short for that. With these few
operations a kernel keeps a row in registers. They are plain LLVM, so they compile on any
processor. Arrays must be C-contiguous and are indexed flat, with no bounds check.

Each operation is a numba intrinsic. numba calls it while compiling, with the *types* of the
arguments, and it returns a signature and a function that emits the LLVM instructions. A kernel
calls it without the first argument: `load(array, i)`.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

_INT = ir.IntType(32)
# Kernels call an intrinsic without its first argument, which numba's type hints do not express.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def _has_avx512() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot ask every processor
        return False


WIDE_REGISTERS = _has_avx512()  # One register then holds a vector, which otherwise takes 2 or 4.


class Vector(types.Type):
    """The numba type of a vector. By default it has as many lanes as fit in 512 bits."""

    def __init__(self, dtype: Any, lanes: int | None = None):
        self.dtype = dtype
        self.lanes = lanes or 512 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba which LLVM type represents a `Vector`."""

    def __init__(self, manager: Any, vector: Vector):
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


@intrinsic
def fill(typing: Any, value: Any) -> Any:
    """A vector with the value in every lane."""
    vector = Vector(value)
    return vector(value), lambda context, builder, _, args: _fill(builder, args[0], vector.lanes)


@intrinsic
def two_lanes(typing: Any, a: Any, b: Any) -> Any:
    """The short vector (a, b)."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.insert_element(_fill(builder, args[0], 2), args[1], _INT(1))

    return Vector(a, 2)(a, a), emit


@intrinsic
def broadcast(typing: Any, array: Any, i: Any) -> Any:
    """A vector with array[i] in every lane."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _fill(builder, builder.load(_address(context, builder, array, *args)), vector.lanes)

    return vector(array, types.intp), emit


@intrinsic
def load(typing: Any, array: Any, i: Any) -> Any:
    """The vector array[i : i + lanes]."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _pointer(context, vector)), align=4)

    return vector(array, types.intp), emit


@intrinsic
def load_from_row(typing: Any, X: Any, row: Any, column: Any) -> Any:
    """X[row, column : column + lanes], with 0 in lanes outside the row, which are never read."""
    vector = Vector(X.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        matrix, i, j = args
        width = builder.extract_value(context.make_array(X)(context, builder, matrix).shape, 1)
        start = builder.add(builder.mul(i, width), j)
        address = _address(context, builder, X, matrix, start)
        address = builder.bitcast(address, _pointer(context, vector))
        first = _fill(builder, builder.trunc(j, _INT), vector.lanes)
        limit = _fill(builder, builder.trunc(width, _INT), vector.lanes)
        columns = builder.add(first, ir.Constant(first.type, list(range(vector.lanes))))
        inside = builder.icmp_unsigned("<", columns, limit)  # unsigned, so −1 is outside too
        zeros = ir.Constant(context.get_value_type(vector), None)
        name = f"llvm.masked.load.{_suffix(vector)}.p0"
        return _call(builder, name, zeros.type, address, _INT(4), inside, zeros)

    return vector(X, types.intp, types.intp), emit


@intrinsic
def load_word(typing: Any, data: Any, i: Any) -> Any:
    """The bytes data[i : i + 8] as one number."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, data, *args)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, i: Any, vector: Any) -> Any:
    """array[i : i + lanes] = vector, rounded if the array is float32 and the vector is not."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        stored = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
        address = builder.bitcast(_address(context, builder, array, *args[:2]), stored.as_pointer())
        builder.store(builder.fptrunc(args[2], stored), address, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add_to(typing: Any, array: Any, i: Any, vector: Any) -> Any:
    """array[i : i + lanes] += vector."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        address = builder.bitcast(address, _pointer(context, vector))
        builder.store(builder.fadd(builder.load(address, align=4), args[2]), address, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, _, args: builder.fadd(*args)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a·b, with a single rounding if the processor can fuse the two."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.{_suffix(total)}"
        return _call(builder, name, args[0].type, args[1], args[2], args[0])

    return total(total, total, total), emit


@intrinsic
def add_pairs(typing: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring lanes: a's, then b's."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        indices = ir.VectorType(_INT, a.lanes)
        even = builder.shuffle_vector(*args, indices(list(range(0, 2 * a.lanes, 2))))
        odd = builder.shuffle_vector(*args, indices(list(range(1, 2 * a.lanes, 2))))
        return builder.fadd(even, odd)

    return a(a, a), emit


@intrinsic
def prefetch(typing: Any, array: Any, i: Any) -> Any:
    """Start to fetch array[i] from memory. An i past the end is harmless."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        # The constants say: for reading, into the second-level cache, and data rather than code.
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.intp), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, i: Any) -> Any:
    """Emit the address of array[i]."""
    if array_type.layout != "C":
        raise TypeError("vector operations need a C-contiguous array")
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [i])


def _pointer(context: Any, vector: Vector) -> Any:
    """The LLVM type of a pointer to such a vector."""
    return context.get_value_type(vector).as_pointer()


def _fill(builder: Any, value: Any, lanes: int) -> Any:
    """Emit a vector with the value in its first lane, and copy that lane to all the others."""
    one = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, lanes)(None))


def _suffix(vector: Vector) -> str:
    """How the names of LLVM's functions spell the vector's type, such as v8f64."""
    return f"v{vector.lanes}f{vector.dtype.bitwidth}"


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of LLVM's built-in function `name`, which returns the type `result`."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)
