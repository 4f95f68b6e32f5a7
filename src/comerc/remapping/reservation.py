"""One run at a time in a place. The system drops a lock when its process ends, even by a kill."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from comerc.errors import InputError
from comerc.files import require_writable_folder

LOCK_SUFFIX = ".comerc-lock"
_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_held: set[tuple[int, int, Path]] = set()  # by process and thread, which may take one again


@contextmanager
def reserved(out: Path, *, is_folder: bool = True) -> Iterator[None]:
    """Keep other runs out of a result's folder, or away from its one file.

    Raises:
        InputError: Another run has it.
    """
    lock = out / LOCK_SUFFIX if is_folder else out.with_name(f".{out.name[:64]}{LOCK_SUFFIX}")
    require_writable_folder(out if is_folder else out.absolute().parent, "--out")
    lock = lock.parent.resolve() / lock.name
    holder = os.getpid(), threading.get_ident(), lock
    if holder in _held:
        yield
        return
    made = [folder for folder in lock.parents if not folder.exists()]
    descriptor = _acquire(lock, out)
    _held.add(holder)
    try:
        yield
    finally:
        _held.remove(holder)
        _release(lock, descriptor)
        with suppress(OSError):  # only while they are empty: a run that failed leaves nothing
            for folder in made:
                folder.rmdir()


def _acquire(lock: Path, out: Path) -> int:
    """Whoever leaves removes the file, so try until the one that is locked is the one there."""
    for _ in range(100):
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(
                f"{error.filename or out}: cannot be written ({error.strerror}). "
                "Give another --out."
            ) from error
        is_ours = _try_lock(descriptor)
        with suppress(FileNotFoundError):
            if is_ours and os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)
        if not is_ours:
            break
    raise InputError(
        f"{out}: another run is writing its result there. Wait for it, or give another --out."
    )


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _TAKEN  # a file system without locks must still be usable
    return True


def _release(lock: Path, descriptor: int) -> None:
    if sys.platform == "win32":  # which removes no file that is open
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
