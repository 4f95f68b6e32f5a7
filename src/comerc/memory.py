"""Give freed memory back to the system between the large steps of a run."""

import ctypes
import sys
from contextlib import suppress

_LEAST_VOXELS = 500_000  # for a smaller grid, this takes longer than it is worth


def release_free_memory(voxels: int) -> None:
    """Free what a finished step on so many voxels has left behind.

    The GNU allocator keeps what a thread has freed for that thread alone. After a remapping that is
    hundreds of megabytes, which no later step could use.
    """
    if voxels < _LEAST_VOXELS:
        return
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
