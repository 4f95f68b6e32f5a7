"""SimpleITK, imported when it is first used, and called by one thread at a time.

It takes 130 MB of memory, and a case of DICOM files needs it only once the remapping is done.
``SitkImage`` and ``SitkTransform`` stand for its classes in annotations and in ``isinstance``.
"""

import sys
import threading
from abc import ABC
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["SitkImage", "SitkTransform", "itk_lock", "sitk"]

_lock = threading.RLock()

if TYPE_CHECKING:
    import SimpleITK as sitk  # noqa: N813
    from SimpleITK import Image as SitkImage
    from SimpleITK import Transform as SitkTransform
else:

    class _OnFirstUse:
        def __getattr__(self, name: str) -> Any:
            if name.startswith("__"):  # as doctest and inspect ask of every object
                raise AttributeError(name)
            return getattr(import_module("SimpleITK"), name)

    def _stand_in(name: str) -> type:
        def is_subclass(_: type, other: type) -> bool:
            # No object can be of SimpleITK's class before that has been imported.
            return issubclass(other, getattr(sys.modules.get("SimpleITK"), name, ()))

        members = {"__subclasshook__": classmethod(is_subclass), "__module__": "SimpleITK"}
        return type(ABC)(name, (), members)

    sitk = _OnFirstUse()
    SitkImage = _stand_in("Image")
    SitkTransform = _stand_in("Transform")


@contextmanager
def itk_lock() -> Iterator[None]:
    """Keep other threads out of ITK during a block, or during a function that this decorates.

    Each part of ITK enters itself in one unguarded table when it is first used, so two threads
    that call ITK at once can crash the process.
    """
    with _lock:
        yield
