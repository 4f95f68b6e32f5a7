"""The structures in a mask or label map."""

import numpy as np

from comerc.errors import InputError
from comerc.space.structures import Mask
from comerc.space.volume import Volume

MAX_LABELS = 64


def masks_in(image: Volume, name: str) -> list[Mask]:
    """One structure for a binary or fractional mask, and one a label for a label map."""
    labels = np.unique(image.values[image.values != 0]).astype(np.float64)
    if not labels.size:
        raise InputError(f"{image.name}: the mask is empty. Give one that is 1 inside.")
    if labels[0] > 0 and labels[-1] <= 1:
        return [Mask(name=name, image=image, label=None)]
    if labels.size > MAX_LABELS or not ((labels > 0) & (labels == np.round(labels))).all():
        raise InputError(
            f"{image.name}: its values, from {labels[0]:g} to {labels[-1]:g}, are not a mask. "
            f"Give shares from 0 to 1, or up to {MAX_LABELS} whole labels."
        )
    return [
        Mask(name=f"{name} {label:g}" if labels.size > 1 else name, image=image, label=label)
        for label in labels
    ]
