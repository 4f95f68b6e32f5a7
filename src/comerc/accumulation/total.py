"""The weighted sum of the parts' doses. It is not the ratio of their pooled energy and mass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from comerc.accumulation.parts import Part
from comerc.batch.kept import Store
from comerc_frozen.stable import Bools, Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Total:
    """Images on the target, flattened."""

    dose_gy: Floats
    density_g_cm3: Floats  # the parts' mean, to draw the dose over
    eligible: Bools  # in every part: the combined bound holds here
    eligible_in_any: Bools
    reached: Bools  # by mass of every part

    @property
    def unbounded(self) -> Bools:
        """Voxels that matter in one part, and in which another has no bound."""
        return self.eligible_in_any & ~self.eligible

    @property
    def unreached(self) -> Bools:
        """Those of them in which a part has no mass at all, and so adds no dose."""
        return self.eligible_in_any & ~self.reached


def add_up(parts: Sequence[Part], store: Store) -> Total:
    """Add released parts in the table's order, which fixes every bit, one in memory at a time."""
    size = parts[0].preview.target.grid.size
    dose_gy, density_g_cm3 = np.zeros(size), np.zeros(size)
    eligible, reached = np.ones(size, dtype=np.bool_), np.ones(size, dtype=np.bool_)
    eligible_in_any = np.zeros(size, dtype=np.bool_)
    for part in parts:
        images = store.get(part.key).arrays
        dose_gy += part.weight * images["dose_gy"]
        density_g_cm3 += images["density_g_cm3"]
        eligible &= images["eligible"]
        eligible_in_any |= images["eligible"]
        reached &= images["reached"]
    return Total(
        dose_gy=dose_gy,
        density_g_cm3=density_g_cm3 / len(parts),
        eligible=eligible,
        eligible_in_any=eligible_in_any,
        reached=reached,
    )
