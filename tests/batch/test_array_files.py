"""Archives whose arrays are used in place."""

import os

import numpy as np
import pytest

from comerc.batch.array_files import ArrayFile, write_arrays

ARRAYS = {
    "a": np.arange(3, dtype=np.uint8),
    "turned": np.arange(24.0).reshape(2, 3, 4).T,
    "empty": np.zeros((0, 3)),
    "number": np.array(2.5),
    "records": np.array([(1, 2.0)], dtype=[("i", np.int64), ("x", np.float64)]),
}


@pytest.fixture
def path(tmp_path):
    with (tmp_path / "all.npz").open("wb") as stream:
        write_arrays(stream, ARRAYS)
    return tmp_path / "all.npz"


def described(arrays):
    return {name: (own.dtype, own.shape, own.tobytes()) for name, own in arrays.items()}


def test_the_arrays_are_aligned_and_numpy_reads_the_same(path):
    arrays = ArrayFile.opened(path, verify=True).arrays()
    with np.load(path) as stock:
        assert described(arrays) == described(stock) == described(ARRAYS)
    assert all(own.flags.aligned for own in arrays.values())


def test_writing_to_an_array_leaves_the_file_as_it_is(path):
    file = ArrayFile.opened(path, verify=True)
    file.arrays()["turned"][:] = 0
    assert described(file.arrays()) == described(ARRAYS)


def test_no_damaged_byte_and_no_missing_end_changes_an_array(path):
    raw = path.read_bytes()
    for at in range(len(raw)):
        for damaged in (raw[:at], raw[:at] + bytes([raw[at] ^ 0x41]) + raw[at + 1 :]):
            path.write_bytes(damaged)
            file = ArrayFile.opened(path, verify=True)
            assert file is None or described(file.arrays()) == described(ARRAYS), at


def test_a_file_that_changes_after_it_was_checked_is_not_used(path):
    file = ArrayFile.opened(path, verify=True)
    os.utime(path, (0, 0))
    assert file.arrays() is None
    path.unlink()
    assert file.arrays() is None
