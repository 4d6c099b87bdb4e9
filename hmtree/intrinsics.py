"""Machine instructions that numba does not offer. They are for kernels, on contiguous arrays."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

# Callers leave out the first argument, which numba's own annotations do not allow for.
intrinsic: Callable[[Any], Any] = extending.intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any, bits: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), ir.IntType(bits).as_pointer())


@intrinsic
def word_at(_: Any, content: Any, at: Any) -> Any:
    """The 8 bytes from any place of an array of bytes, as a uint64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, 64), align=1)

    return types.uint64(content, types.uint64), emit


@intrinsic
def put_word(_: Any, out: Any, at: Any, word: Any) -> Any:
    """The inverse of `word_at`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, 64), align=1)

    return types.void(out, types.uint64, types.uint64), emit


@intrinsic
def pointer_to(_: Any, address: Any) -> Any:
    """An address as `numba.carray` takes it. The caller must keep what is there alive."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to bring `array.flat[at]` into the cache. A place beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, flag = _address(context, builder, signature, arguments, 8), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, flag(1), flag(3), flag(1)])  # data, to write, and to keep

    return types.void(array, types.uint64), emit
