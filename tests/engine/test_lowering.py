"""The shortcuts in compiling give what Python gives, bit for bit."""

import itertools
import math

import numba
import numpy as np

from comerc.lanes import WIDTH, greater_lanes, in_all_lanes, lanes, lesser_lanes, load, store
from comerc.linking import KERNEL_PIPELINE

kernel = numba.njit(pipeline_class=KERNEL_PIPELINE, error_model="numpy", _nrt=False)  # uncached
RECORD = np.dtype([("count", "i8"), ("table", "f8", (2, 3, 5)), ("marks", "u1", (4,))], align=True)


def extremes(numbers, whole, out):
    for row in range(len(numbers)):
        a, b, c = numbers[row, 0], numbers[row, 1], numbers[row, 2]
        out[row, 0] = min(a, b)
        out[row, 1] = max(a, b, c)
        out[row, 2] = min(whole[row], 2, row)
        out[row, 3] = max(whole[row], a)


def test_min_and_max_treat_nan_zeros_and_integers_as_python_does():
    numbers = np.array(list(itertools.product((-1.5, -0.0, 0.0, math.inf, math.nan), repeat=3)))
    whole = np.arange(len(numbers), dtype=np.int32) % 7 - 3
    compiled, plain = np.empty((2, len(numbers), 4))
    kernel(extremes)(numbers, whole, compiled)
    extremes(numbers, whole, plain)
    assert compiled.tobytes() == plain.tobytes()


def elements(record, values, strided, out):
    for i in range(2):
        for j in range(np.int32(3)):
            line = record.table[i, j]
            for k in range(np.uint8(5)):
                record.table[i, j, k] = values[i, k, j] + strided[j, k]
                out[k, j, i] = line[k] + record.marks[3]
    record.marks[1] = record.table.shape[2] + record.table.size + record.count


def test_elements_of_arrays_records_and_views_are_where_numpy_has_them():
    rng = np.random.default_rng(0)
    values, strided = rng.random((2, 5, 3)), rng.random((5, 6)).T[::2]
    results = []
    for function in (kernel(elements), elements):
        records = np.zeros(1, RECORD).view(np.recarray)
        records[0].count, records[0].marks[3] = 2, 200
        out = np.zeros((5, 3, 2), dtype=np.float32)
        function(records[0], values, strided, out)
        results.append((records[0].table.tobytes(), records[0].marks.tolist(), out.tobytes()))
    assert results[0] == results[1]
    assert results[0][1] == [0, 37, 0, 200]


def lanewise(table, out):
    for row in range(1, len(table)):
        a, b = load(table, row - 1), load(table, row)
        mixed = a + b[row % 3] * (b - lanes(a[2], 1, a[0])) * (a - in_all_lanes(b[3]))
        store(out, row, lesser_lanes(abs(mixed), a) - greater_lanes(mixed, b))


def test_lanes_round_as_single_numbers_do():
    table = np.random.default_rng(1).normal(size=(200, WIDTH))
    compiled, plain = np.zeros((2, *table.shape))
    kernel(lanewise)(table, compiled)
    lanewise(table, plain)
    assert plain[1:].any(axis=1).mean() > 0.9
    assert compiled.tobytes() == plain.tobytes()
