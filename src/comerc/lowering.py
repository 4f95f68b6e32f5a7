"""Shorter LLVM code than Numba's own for what kernels do most. It compiles and runs sooner.

Kernels compiled with these passes differ from Python in one way: **no index may be negative.**

This module uses parts of Numba that are not public, as ``compiling`` does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir as llvm_ir
from numba import types
from numba.core import ir
from numba.core.cgutils import get_record_member
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate, ConcreteTemplate, infer_global
from numba.extending import lower_builtin
from numba.np.arrayobj import load_item, store_item

Emitter = TypeVar("Emitter", bound=Callable[..., Any])


def emits(function: Callable[..., Any], signature: Any) -> Callable[[Emitter], Emitter]:
    """Return a decorator that gives Numba a function's LLVM code, so that nothing is compiled.

    The decorated function takes LLVM's builder and the arguments, and returns the result. In place
    of an array it gets the address of the first element.
    """

    def register(emit: Emitter) -> Emitter:
        def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            values = [
                context.data_model_manager[kind].get(builder, value, "data")
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
            return emit(builder, *values) or context.get_dummy_value()

        infer_global(function)(type(emit.__name__, (ConcreteTemplate,), {"cases": [signature]}))
        lower_builtin(function, *signature.args)(lower)
        return emit

    return register


def _least(*numbers: float) -> float:
    return min(numbers)


def _greatest(*numbers: float) -> float:
    return max(numbers)


def _emit_extreme(stand_in: Callable[..., float], comparison: str) -> None:
    """Give Numba the code of a stand-in for ``min`` or ``max`` of several numbers.

    As in Python, a later number wins only if this comparison with the best so far is true.
    """

    @infer_global(stand_in)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, _keywords: Any) -> Any:
            kind = self.context.unify_types(*map(types.unliteral, given))
            return kind(*[kind] * len(given)) if isinstance(kind, types.Number) else None

    @lower_builtin(stand_in, types.VarArg(types.Number))  # type: ignore[untyped-decorator]
    def lower(_context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        compare = builder.fcmp_ordered
        if isinstance(signature.return_type, types.Integer):
            compare = builder.icmp_signed if signature.return_type.signed else builder.icmp_unsigned
        best, *others = numbers
        for other in others:
            best = builder.select(compare(comparison, other, best), other, best)
        return best


_emit_extreme(_least, "<")
_emit_extreme(_greatest, ">")
_STAND_INS = {"min": _least, "max": _greatest}


@register_pass(mutates_CFG=False, analysis_only=False)
class ReplaceExtremes(FunctionPass):  # type: ignore[misc]
    """Replace ``min`` and ``max``, which Numba would compile anew for each type of argument."""

    _name = "comerc_replace_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        """Change the function's code in place."""
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                named = assignment.value
                if isinstance(named, ir.Global) and named.name in _STAND_INS:
                    named.value = _STAND_INS[named.name]
        return True


class _BriefLower(Lower):  # type: ignore[misc]
    """Reads and writes an array's elements by plain arithmetic on their addresses."""

    def incref(self, kind: Any, value: Any) -> None:
        """Do nothing, since kernels allocate nothing."""

    decref = incref

    def delvar(self, name: str) -> None:
        """Do nothing, for the same reason."""

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        """Return the value of an expression."""
        if expression.op == "getattr" and isinstance(kind, types.NestedArray):
            if isinstance(self.typeof(expression.value.name), types.Record):
                return self._array_in_record(expression.value, expression.attr)
        elif expression.op in ("getitem", "static_getitem"):
            index = expression.index if expression.op == "getitem" else expression.index_var
            if address := self._address(expression.value, index):
                array = self.typeof(expression.value.name)
                element = load_item(self.context, self.builder, array, address)
                return self.context.cast(self.builder, element, array.dtype, kind)
        return super().lower_expr(kind, expression)

    def lower_inst(self, statement: Any) -> None:
        """Emit one statement."""
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            index = statement.index if isinstance(statement, ir.SetItem) else statement.index_var
            if address := self._address(statement.target, index):
                array = self.typeof(statement.target.name)
                element = self._cast_var(statement.value, array.dtype)
                store_item(self.context, self.builder, array, element, address)
                return
        super().lower_inst(statement)

    def _address(self, array: Any, index: Any) -> Any:
        """Return the address of one element of an array in C order, or None for anything else."""
        kind = self.typeof(array.name)
        if not (isinstance(kind, types.Array) and kind.layout == "C" and index):
            return None
        index_kind = self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if len(kinds) != kind.ndim or not all(isinstance(each, types.Integer) for each in kinds):
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        whole, indices = self.loadvar(array.name), self.loadvar(index.name)
        offset = None
        for axis, own_kind in enumerate(kinds):
            own = builder.extract_value(indices, axis) if is_tuple else indices
            own = self.context.cast(builder, own, own_kind, types.intp)
            if offset:
                length = builder.extract_value(whole, [model.get_field_position("shape"), axis])
                own = builder.add(builder.mul(offset, length), own)
            offset = own
        return builder.gep(model.get(builder, whole, "data"), [offset], inbounds=True)

    def _array_in_record(self, record: Any, name: str) -> Any:
        """Return a record's field that is an array, of which all but the address is constant."""
        record_kind = self.typeof(record.name)
        kind = record_kind.typeof(name)
        model = self.context.data_model_manager[kind]
        known = {
            "nitems": kind.nitems,
            "itemsize": kind.size // kind.nitems,
            "shape": list(kind.shape),
            "strides": list(kind.strides),
        }
        array = llvm_ir.Constant(model.get_value_type(), [known.get(f) for f in model._fields])
        address = get_record_member(
            self.builder,
            self.loadvar(record.name),
            record_kind.offset(name),
            self.context.get_data_type(kind.dtype),
        )
        return model.set(self.builder, array, address, "data")


@register_pass(mutates_CFG=True, analysis_only=False)
class BriefLowering(NativeLowering):  # type: ignore[misc]
    """Numba's pass from its own code to LLVM's, with the shortcuts above."""

    _name = "comerc_brief_lowering"
    lowering_class = _BriefLower
