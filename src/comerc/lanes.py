"""Four numbers in one of the processor's vector registers, so that one instruction serves all.

Compiled code can add, subtract and multiply ``Lanes``, multiply them by a number on the left, take
``abs``, and read one lane by its index. Each lane is rounded just as a single number would be. When
compilation is off they are NumPy arrays, which do all the same.
"""

import operator
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, register_model

from comerc.lowering import emits
from comerc_frozen.stable import Floats

Lanes: TypeAlias = Floats

WIDTH = 4  # of a register. A point in space leaves the last lane unused
_REGISTER = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(numba.types.Type):  # type: ignore[misc]
    """Numba's type for ``Lanes``."""


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _REGISTER))
_LANES = _LanesType("Lanes")
_NUMBER = numba.float64
_TABLE = numba.float64[:, :]


def lanes(x: float, y: float, z: float) -> Lanes:
    """Return three numbers as lanes, with zero in the fourth."""
    return np.array([x, y, z, 0], dtype=np.float64)


def in_all_lanes(number: float) -> Lanes:
    """Return lanes that each hold this number."""
    return np.full(WIDTH, number, dtype=np.float64)


def lesser_lanes(a: Lanes, b: Lanes) -> Lanes:
    """Return the lesser number in each lane. None may be NaN."""
    return np.where(a < b, a, b)


def greater_lanes(a: Lanes, b: Lanes) -> Lanes:
    """Return the greater number in each lane. None may be NaN."""
    return np.where(a > b, a, b)


def load(table: Floats, row: int) -> Lanes:
    """Return a row of a table in C order that has ``WIDTH`` columns."""
    return table[row, :].copy()


def store(table: Floats, row: int, values: Lanes) -> None:
    """Write a row of such a table."""
    table[row] = values


# The compiled form of each operation follows.


@emits(lanes, _LANES(_NUMBER, _NUMBER, _NUMBER))
def _filled(builder: Any, *numbers: Any) -> Any:
    register = ir.Constant(_REGISTER, None)
    for lane, number in enumerate(numbers):
        register = builder.insert_element(register, number, ir.IntType(32)(lane))
    return register


@emits(in_all_lanes, _LANES(_NUMBER))
def _repeated(builder: Any, number: Any) -> Any:
    return _filled(builder, *[number] * WIDTH)


@emits(operator.getitem, _NUMBER(_LANES, numba.int64))
def _one_lane(builder: Any, register: Any, lane: Any) -> Any:
    return builder.extract_element(register, lane)


@emits(operator.add, _LANES(_LANES, _LANES))
def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@emits(operator.sub, _LANES(_LANES, _LANES))
def _difference(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b)


@emits(operator.mul, _LANES(_LANES, _LANES))
def _product(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@emits(operator.mul, _LANES(_NUMBER, _LANES))
def _multiple(builder: Any, factor: Any, register: Any) -> Any:
    return builder.fmul(_repeated(builder, factor), register)


@emits(abs, _LANES(_LANES))
def _sizes(builder: Any, register: Any) -> Any:
    kind = ir.FunctionType(_REGISTER, [_REGISTER])
    return builder.call(get_or_insert_function(builder.module, kind, "llvm.fabs.v4f64"), [register])


@emits(lesser_lanes, _LANES(_LANES, _LANES))
def _minima(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@emits(greater_lanes, _LANES(_LANES, _LANES))
def _maxima(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _address(builder: Any, first_number: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(first_number, _REGISTER.as_pointer()), [row])


@emits(load, _LANES(_TABLE, numba.int64))
def _loaded(builder: Any, first_number: Any, row: Any) -> Any:
    return builder.load(_address(builder, first_number, row), align=8)


@emits(store, numba.void(_TABLE, numba.int64, _LANES))
def _stored(builder: Any, first_number: Any, row: Any, register: Any) -> None:
    builder.store(register, _address(builder, first_number, row), align=8)
