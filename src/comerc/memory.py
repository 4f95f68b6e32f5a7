"""When freed memory goes back to the system. This concerns only the GNU C library's allocator."""

import ctypes
import sys
from contextlib import suppress

_LEAST_VOXELS = 500_000  # for a smaller grid, releasing takes longer than it is worth
# Parameters of ``mallopt``.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_NEVER = -1
_LARGEST_ON_HEAP_BYTES = 32 * 2**20  # the most that it accepts


def reuse_freed_memory() -> None:
    """Have all threads share one heap, which keeps what is freed until it is released.

    Otherwise the system must clear new pages for most arrays, which takes a tenth of a
    run. The setting holds for the whole process, so it is for the command line alone.
    """
    _call_allocator("mallopt", _M_ARENA_MAX, 1)
    _call_allocator("mallopt", _M_MMAP_THRESHOLD, _LARGEST_ON_HEAP_BYTES)
    _call_allocator("mallopt", _M_TRIM_THRESHOLD, _NEVER)


def release_free_memory(voxels: int) -> None:
    """Give back what a finished step on so many voxels has freed.

    After a remapping that is hundreds of megabytes, in pieces that no later step may fit in.
    """
    if voxels >= _LEAST_VOXELS:
        _call_allocator("malloc_trim", 0)


def _call_allocator(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            getattr(ctypes.CDLL(None), function)(*arguments)
