"""A value with its numerical interval and its registration range, which are never merged.

Every step from a voxel's dose to a DVH metric (a weighted sum, EQD2, interpolation, a mean, a
quantile) rises with each dose that goes in. So the same step, applied to the lower ends, gives a
lower end, and likewise for the upper ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from comerc_frozen.stable import Floats

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")


@dataclass(frozen=True, eq=False)
class WithIntervals(Generic[T]):
    """An image, the doses at points, a curve or a metric, with its lower and upper ends."""

    value: T
    interval: tuple[T, T] | None = None  # from the geometric method's proved bound
    registration: tuple[T, T] | None = None  # from the registration error that the user assumes

    @property
    def members(self) -> tuple[T, ...]:
        """The value, and every end that there is."""
        return (self.value, *(self.interval or ()), *(self.registration or ()))

    def map(self, rising: Callable[[T], U]) -> "WithIntervals[U]":
        """Apply a function that never falls to the value and to every end."""
        return self.combine(self, lambda own, _: rising(own))

    def combine(self, other: "WithIntervals[U]", rising: Callable[[T, U], V]) -> "WithIntervals[V]":
        """Apply a function that rises with both arguments. Ends that only one has are dropped."""

        def ends(ours: tuple[T, T] | None, theirs: tuple[U, U] | None) -> tuple[V, V] | None:
            if ours is None or theirs is None:
                return None
            return rising(ours[0], theirs[0]), rising(ours[1], theirs[1])

        return WithIntervals(
            rising(self.value, other.value),
            ends(self.interval, other.interval),
            ends(self.registration, other.registration),
        )


def around_value(estimates: WithIntervals[Floats]) -> WithIntervals[Floats]:
    """Move any end that the errors of its estimate carried past the value back to the value."""

    def wider(ends: tuple[Floats, Floats] | None) -> tuple[Floats, Floats] | None:
        return ends and (np.minimum(ends[0], estimates.value), np.maximum(ends[1], estimates.value))

    return WithIntervals(estimates.value, wider(estimates.interval), wider(estimates.registration))
