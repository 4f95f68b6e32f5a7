"""Each course's dose with its interval and its registration range, from the parts' checkpoints.

Each is computed only in the box of voxels that is asked for, and from one part at a time. So the
memory that is needed does not grow with the number of parts or of courses.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import cache, lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from comerc.accumulation.courses import Course
from comerc.accumulation.part_images import PartImages, box_array, box_from
from comerc.accumulation.parts import Part
from comerc.accumulation.total import Total, times_weight
from comerc.batch.checkpoints import Checkpoint
from comerc.batch.workers import WorkerPool
from comerc.dosimetry.grid import Effect, by_box
from comerc.dosimetry.histogram import ROUNDING
from comerc.dosimetry.intervals import WithIntervals
from comerc.dosimetry.registration_uncertainty import RegistrationUncertainty
from comerc.overlaps.threads import Threads
from comerc.space.boxes import Box, shared_voxels, slabs_of
from comerc_frozen.stable import Bools, Floats

_SEARCHING = "Searching registration ranges"
_AT_A_TIME = 2  # parts. A third of a search runs on one thread
_OPEN_CHECKPOINTS = 4  # the doses and ranges of two parts. Each takes memory while it is open

Built = TypeVar("Built")


class DoseImage(Enum):
    """The images that describe one dose."""

    VALUE = "value"
    LOW = "low"  # the ends of its interval
    HIGH = "high"
    LEAST = "least"  # the ends of its registration range
    GREATEST = "greatest"


class _Patch(NamedTuple):
    """A dose in part of a box. It is 0 in the rest."""

    within: Box  # counted from the box's first voxel
    dose_gy: Floats  # it may be a checkpoint's own array, so it must not be changed


class CourseDoses:
    """Reads the parts from their checkpoints, and adds them by course."""

    def __init__(
        self,
        parts: Sequence[Part],
        uncertainties: Mapping[Part, RegistrationUncertainty],
        total: Total,
        pool: WorkerPool,
    ) -> None:
        """Search each part's registration range now, unless an earlier run has stored it.

        ``uncertainties`` is empty, or has every part. Each part is displaced on its own, so two
        gradients that cancel in the sum still count.
        """
        self._by_entry = {part.entry: part for part in parts}
        self._target = parts[0].preflight.target
        self._total = total
        self._store = pool.store
        self._arrays_of = lru_cache(_OPEN_CHECKPOINTS)(pool.store.arrays)
        self.uncertainties = uncertainties
        self.has_bound = parts[0].traits.bounds_each_voxel
        self._range_keys = {
            part: pool.store.key(
                work="registration range",
                part=part.key,
                distance_mm=uncertainty.distance_mm,
                box=box_array(uncertainty.box).tolist(),
            )
            for part, uncertainty in uncertainties.items()
            if uncertainty.distance_mm
        }
        missing = {key: part for part, key in self._range_keys.items() if not pool.store.has(key)}
        if missing:
            self._search_ranges(missing, pool)

    def _search_ranges(self, parts: Mapping[str, Part], pool: WorkerPool) -> None:
        """Store each part's registration range under its key."""

        def search(key: str) -> None:
            part = parts[key]
            images = PartImages.from_arrays(self._store.arrays(part.key))
            box, (least_gy, greatest_gy) = self.uncertainties[part].extremes_gy(
                images.on_target(images.dose_gy), images.on_target(images.reached), pool.threads
            )
            arrays = {"box": box_array(box), "least": least_gy, "greatest": greatest_gy}
            self._store.put(key, Checkpoint({}, arrays))

        pool.progress(_SEARCHING, 0, len(parts))
        for done, _ in enumerate(Threads(min(pool.threads, _AT_A_TIME)).each(search, parts), 1):
            pool.progress(_SEARCHING, done, len(parts))

    def each_image(
        self, courses: Sequence[Course], build: Callable[[DoseImage, Box], Built]
    ) -> WithIntervals[Callable[[Box], Built]]:
        """Return ``build`` for each image of these courses. Equal images share one function."""
        interval = (DoseImage.LOW, DoseImage.HIGH) if self.has_bound else None
        registration = (DoseImage.VALUE, DoseImage.VALUE) if self.uncertainties else None
        entries = (entry for course in courses for entry in course.entries)
        if any(self._by_entry[entry] in self._range_keys for entry in entries):
            registration = (DoseImage.LEAST, DoseImage.GREATEST)
        images = WithIntervals(DoseImage.VALUE, interval, registration)
        return images.map(cache(lambda image: partial(build, image)))

    def summed_gy(self, courses: Sequence[Course], image: DoseImage, box: Box) -> Floats:
        """Return a box of one image of the physical sum of these courses."""
        sum_gy = _zeros_in(box)
        for course in courses:
            within, dose_gy = self._of_course(course, image, box)
            sum_gy[within] += dose_gy
        return sum_gy

    def effect(
        self,
        courses: Sequence[Course],
        remaining: Callable[[Course], float | Floats] | None,
        image: DoseImage,
        box: Box,
    ) -> Effect:
        """Return a box of one image of the two sums from which EQD2 follows.

        ``remaining`` gives the share of a course's effect that has not recovered, as a number or
        for each voxel of the box. With None there is no recovery.
        """
        has_all_parts = sum(len(course.entries) for course in courses) == len(self._by_entry)
        is_total = has_all_parts and image is DoseImage.VALUE and not remaining
        linear_gy = by_box(self._total.dose_gy, self._target)(box) if is_total else _zeros_in(box)
        squares_gy2 = _zeros_in(box)
        for course in courses:
            within, dose_gy = self._of_course(course, image, box)
            own_gy2 = dose_gy * dose_gy
            own_gy2 /= course.fractions
            if remaining:
                share = np.broadcast_to(remaining(course), squares_gy2.shape)[within]
                own_gy2 *= share
                dose_gy = dose_gy * share
            if not is_total:
                linear_gy[within] += dose_gy
            squares_gy2[within] += own_gy2
        return Effect(linear_gy, squares_gy2)

    def highest_gy(self, course: Course, among: Bools) -> float:
        """Return a course's highest dose in some voxels, which are marked in a flattened image."""
        marked_in = by_box(among, self._target)
        highest_gy = 0.0
        for box in slabs_of(self._target.grid):
            within, dose_gy = self._of_course(course, DoseImage.VALUE, box)
            highest_gy = float(dose_gy.max(where=marked_in(box)[within], initial=highest_gy))
        return highest_gy

    def _of_course(self, course: Course, image: DoseImage, box: Box) -> _Patch:
        """Return a box of one image of the weighted sum of a course's parts."""
        first, *others = (self._by_entry[entry] for entry in course.entries)
        if not others:
            return self._of_part(first, image, box)
        course_gy = _zeros_in(box)
        for part in (first, *others):
            within, dose_gy = self._of_part(part, image, box)
            course_gy[within] += dose_gy
        return _Patch((slice(None),) * 3, course_gy)

    def _of_part(self, part: Part, image: DoseImage, box: Box) -> _Patch:
        is_range = image in (DoseImage.LEAST, DoseImage.GREATEST) and part in self._range_keys
        arrays = self._arrays_of(self._range_keys[part] if is_range else part.key)
        within, stored = shared_voxels(box, box_from(arrays["box"]))
        dose_gy = arrays[image.value if is_range else "dose_gy"][stored]
        if image not in (DoseImage.LOW, DoseImage.HIGH):
            return _Patch(within, times_weight(dose_gy, part.weight))
        step = np.subtract if image is DoseImage.LOW else np.add
        end_gy = step(dose_gy, arrays["bound_gy"][stored])
        np.maximum(end_gy, 0.0, out=end_gy)
        # This covers the rounding here, in the sums and in EQD2. At a plateau, even the last bit
        # decides a V metric.
        end_gy *= step(1.0, ROUNDING) * part.weight
        return _Patch(within, end_gy)


def _zeros_in(box: Box) -> Floats:
    return np.zeros([along.stop - along.start for along in box])
