"""Where voxels lie in the patient, and the one place where a file's axes are reordered.

Headers are seldom perfectly regular: axes are a little off square, and slices a little uneven. A
proof must start from what the file states, so within ``inputs_as_stated`` such a grid is carried as
it is. Otherwise it is made regular, which is how the sampled method has always read it.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.space.displacement import apply_affine
from comerc_frozen.grid import MM3_PER_CM3, Axis, Grid
from comerc_frozen.stable import Floats, Ints

BLOCK_CELLS = 1 << 16
_LEAST_FOR_TWO_THREADS = 1 << 22  # values to be reordered
EVEN_WITHIN_MM = 0.01  # positions are decimal strings in DICOM, often with two places
SQUARE_WITHIN = 1e-3  # the largest cosine between two axes that count as perpendicular
SQUARING_VOXELS = 0.1  # how far a voxel may move when axes beyond that are set at right angles
POSITION_ROUNDING_MM = 1e-9  # positions in double precision are at least this accurate
_ALIGNED_WITHIN = 1e-6  # axes this near to L, P and S are taken to be them

_as_stated: ContextVar[bool] = ContextVar("as_stated", default=False)


@contextmanager
def inputs_as_stated(enabled: bool = True) -> Iterator[None]:
    """Within this block, readers in this thread keep grids and values exactly as files state them.

    A grid that is read outside it lists what was done to it among its ``approximations``.
    """
    token = _as_stated.set(enabled)
    try:
        yield
    finally:
        _as_stated.reset(token)


def reads_as_stated() -> bool:
    """Return whether the caller is within ``inputs_as_stated``."""
    return _as_stated.get()


def homogeneous(linear: ArrayLike, offset: ArrayLike = (0.0, 0.0, 0.0)) -> Floats:
    """Return the 4 x 4 matrix of the map y = linear x + offset."""
    matrix = np.eye(4)
    matrix[:3, :3] = linear
    matrix[:3, 3] = offset
    return matrix


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a square matrix."""
    return np.asarray(np.linalg.inv(matrix), dtype=np.float64)


def block_slices(count: int) -> Iterator[slice]:
    """Yield the indices below ``count`` in blocks, so that temporary arrays stay small."""
    for first in range(0, count, BLOCK_CELLS):
        yield slice(first, min(first + BLOCK_CELLS, count))


def blocks(count: int) -> Iterator[Ints]:
    """Yield the same blocks as arrays of indices."""
    return (np.arange(block.start, block.stop) for block in block_slices(count))


def in_c_order(values: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Return a C-contiguous copy of an array [..., x, y, z], or of one in a file's order.

    Between those two orders, x and z change places. Doing that for one y at a time keeps the work
    in the processor's cache.
    """
    ordered = np.empty(values.shape, dtype)

    def copy(half: slice) -> None:
        for y in range(values.shape[-2]):
            ordered[..., half, y, :] = values[..., half, y, :]

    if values.size < _LEAST_FOR_TWO_THREADS:
        copy(slice(None))
    else:
        middle = values.shape[-3] // 2
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(copy, (slice(middle), slice(middle, None))))
    return ordered


def cell_volumes_cm3(grid: Grid) -> Floats:
    """Return ``grid.volumes_cm3()`` with half the memory."""
    x, y, z = (axis.widths_mm for axis in grid.axes)
    volumes_cm3: Floats = (x[:, None, None] * y[:, None] * z).ravel()
    volumes_cm3 /= MM3_PER_CM3
    return volumes_cm3


def grid_ends_mm(grid: Grid) -> Floats:
    """Return the first and the last edge of each axis, as an array of shape (3, 2)."""
    return np.array([axis.edges_mm[[0, -1]] for axis in grid.axes])


def slab_edges_mm(centres_mm: Floats) -> Floats:
    """Return the edges halfway between rising centres, and half a gap beyond the outer two."""
    gaps_mm = np.diff(centres_mm)
    first_mm = centres_mm[0] - gaps_mm[0] / 2
    last_mm = centres_mm[-1] + gaps_mm[-1] / 2
    return np.concatenate([[first_mm], centres_mm[:-1] + gaps_mm / 2, [last_mm]])


def _axis(centres_mm: Floats, lone_width_mm: float) -> Axis:
    """Return the axis with these rising centres. One that is nearly even is made even."""
    cells = centres_mm.size
    step_mm = lone_width_mm if cells == 1 else (centres_mm[-1] - centres_mm[0]) / (cells - 1)
    if np.abs(centres_mm[0] + step_mm * np.arange(cells) - centres_mm).max() > EVEN_WITHIN_MM:
        return Axis(slab_edges_mm(centres_mm))
    # Rounding gives one grid the same bits in whichever order its file lists the voxels.
    return Axis.even(round(centres_mm[0] - step_mm / 2, 9), round(step_mm, 9), cells)


def _stated_axis(centres_mm: Floats, lone_width_mm: float, *, is_even: bool) -> Axis:
    """Return the axis with these rising centres, none of which moves by more than rounding.

    ``is_even`` says that the file states one spacing, and not each centre.
    """
    regular = _axis(centres_mm, lone_width_mm)
    if regular.step_mm is None:
        return regular
    cells = centres_mm.size
    step_mm = lone_width_mm if is_even or cells == 1 else np.ptp(centres_mm) / (cells - 1)
    unrounded = Axis.even(centres_mm[0] - step_mm / 2, step_mm, cells)
    rounding_mm = min(2.0**-47 * np.abs(regular.edges_mm).max(), POSITION_ROUNDING_MM / 4)
    if not is_even and np.abs(unrounded.centres_mm - centres_mm).max() > rounding_mm:
        return Axis(slab_edges_mm(centres_mm))
    rounds_freely = np.abs(regular.edges_mm - unrounded.edges_mm).max() <= rounding_mm
    return regular if rounds_freely else unrounded


def _inverse_axes(axes: Floats) -> Floats:
    """Return the inverse of a grid's axes, which for a pure rotation is exactly its transpose."""
    is_rotation = np.abs(axes.T @ axes - np.eye(3)).max() < 1e-14
    return axes.T if is_rotation else inverse(axes)


def farthest_shift_mm(first: Floats, second: Floats, size: Sequence[int]) -> float:
    """Return how far apart two matrices from a voxel's index to LPS put any point of a grid."""
    ends = [(-0.5, count - 0.5) for count in size]
    corners = np.reshape(np.meshgrid(*ends), (3, 8))
    return float(np.linalg.norm(apply_affine(first - second, corners), axis=0).max())


@dataclass(frozen=True, kw_only=True, eq=False)
class Geometry:
    """A grid whose x, y and z run as nearly as they can along the patient's L, P and S.

    The grid's own frame is the patient's, turned by ``rotation``. That is exactly the identity
    unless the image is oblique. It may hold a slight shear, so ``from_lps`` is its inverse and its
    transpose is not.

    Attributes:
        grid: The voxels' edges in the grid's own frame.
        rotation: The 3 x 3 matrix that takes the grid's frame to LPS.
        stored_axes: For each of x, y and z, the file's axis that runs along it.
        reversed_axes: For each of x, y and z, whether the file lists the voxels backwards.
        approximations: Clauses that say how far, and why, the voxels may lie from where the file
            puts them.
    """

    grid: Grid
    rotation: Floats
    stored_axes: tuple[int, ...] = (0, 1, 2)
    reversed_axes: tuple[bool, ...] = (False, False, False)
    approximations: tuple[Diagnostic, ...] = ()

    @classmethod
    def from_stored(
        cls,
        name: str,
        *,
        origin_lps_mm: ArrayLike,
        direction: ArrayLike,
        spacing_mm: Sequence[float],
        size: Sequence[int],
        slice_offsets_mm: Floats | None = None,
        placed_by: str = "direction",
        may_align: bool = True,
    ) -> Self:
        """Return the geometry that a file's header describes, or refuse an impossible one.

        Args:
            name: The file, for messages.
            origin_lps_mm: The centre of the file's first voxel.
            direction: A 3 x 3 matrix whose columns are the file's three axes in LPS.
            spacing_mm: The step along each of the file's axes.
            size: The number of voxels along each of the file's axes.
            slice_offsets_mm: For an unevenly spaced stack, each slice's distance from the first.
            placed_by: The field of the header that gave the axes, for messages.
            may_align: Whether axes within 1e-6 of L, P and S may be taken for them even within
                ``inputs_as_stated``. That speeds up the kernels, but the caller must pass on the
                approximation.
        """
        origin = np.asarray(origin_lps_mm, float)
        axes = np.asarray(direction, float).reshape(3, 3)
        _check_header(name, origin, spacing_mm)
        _check_square(name, placed_by, axes, spacing_mm, size)
        offsets_mm = [step * np.arange(n) for step, n in zip(spacing_mm, size, strict=True)]
        if slice_offsets_mm is not None:
            offsets_mm[2] = slice_offsets_mm
            if reads_as_stated():  # the offsets are lengths, whatever the length of the normal
                axes = axes / (1.0, 1.0, np.linalg.norm(axes[:, 2]))
        # Take the order and signs of the file's axes that bring them nearest to L, P and S.
        order = max(permutations(range(3)), key=lambda p: np.abs(axes[:, p].diagonal()).sum())
        signs = np.where(axes[:, order].diagonal() < 0, -1.0, 1.0)
        stated = axes[:, order] * signs
        aligned_within = _ALIGNED_WITHIN if may_align or not reads_as_stated() else 1e-15
        if np.abs(stated - np.eye(3)).max() < aligned_within:
            rotation = np.eye(3)
        else:
            rotation = stated if reads_as_stated() else _nearest_square(stated)

        starts_mm = _inverse_axes(rotation) @ origin
        grid_axes = []
        shift_mm = 0.0
        for own, stored in enumerate(order):
            centres_mm = np.sort(starts_mm[own] + signs[own] * offsets_mm[stored])
            if reads_as_stated():
                is_even = stored != 2 or slice_offsets_mm is None
                axis = _stated_axis(centres_mm, spacing_mm[stored], is_even=is_even)
            else:
                axis = _axis(centres_mm, spacing_mm[stored])
            grid_axes.append(axis)
            length_mm = float(axis.edges_mm[-1] - axis.edges_mm[0])
            shift_mm += float(np.linalg.norm((stated - rotation)[:, own])) * length_mm
            if axis.step_mm is not None:
                shift_mm += float(np.abs(axis.centres_mm - centres_mm).max())
        x, y, z = grid_axes
        geometry = cls(
            grid=Grid((x, y, z)),
            rotation=rotation,
            stored_axes=order,
            reversed_axes=tuple(bool(sign < 0) for sign in signs),
        )
        return geometry.placed_within(
            Diagnostic.of(
                "grid_regularised",
                "its grid was made regular, which moves its voxels by up to {shift_mm:.2g} mm",
                shift_mm=shift_mm,
            )
        )

    def placed_within(self, approximation: Diagnostic) -> Self:
        """Return the geometry with one more approximation, unless its ``shift_mm`` is rounding."""
        if approximation.facts["shift_mm"] <= POSITION_ROUNDING_MM:
            return self
        return replace(self, approximations=(*self.approximations, approximation))

    def approximations_of(self, subject: str) -> list[Diagnostic]:
        """Return the approximations as sentences about an input, such as "the CT"."""
        return [
            Diagnostic.of("grid_approximated", "For {subject}, {how}.", subject=subject, how=how)
            for how in self.approximations
        ]

    def evened(self) -> Self:
        """Return the geometry with each axis even that is so within EVEN_WITHIN_MM.

        A result is given such a grid, since an image file can hold no other.
        """
        axes = []
        for axis in self.grid.axes:
            if axis.step_mm is not None:
                axes.append(axis)
                continue
            # Undo slab_edges_mm: each inner edge lies halfway between two centres.
            centres_mm = [axis.centres_mm[0]]
            for edge_mm in axis.edges_mm[1:-1]:
                centres_mm.append(2 * edge_mm - centres_mm[-1])
            regular = _axis(np.array(centres_mm), float(axis.widths_mm[0]))
            axes.append(axis if regular.step_mm is None else regular)
        x, y, z = axes
        return replace(self, grid=Grid((x, y, z)))

    def in_single_precision(self) -> Self:
        """Return the nearest even grid whose origin and spacing a 32-bit header holds exactly."""
        axes = []
        for axis, is_reversed in zip(self.grid.axes, self.reversed_axes, strict=True):
            step_mm = float(np.float32(axis.widths_mm[0]))
            first = axis.cells - 1 if is_reversed else 0
            origin_mm = float(np.float32(axis.centres_mm[first]))
            axes.append(Axis.even(origin_mm - (first + 0.5) * step_mm, step_mm, axis.cells))
        x, y, z = axes
        return replace(self, grid=Grid((x, y, z)))

    def volumes_cm3(self) -> Floats:
        """Return each voxel's volume in the patient, flattened. A shear changes it a little."""
        scale = abs(float(np.linalg.det(self.rotation)))
        volumes_cm3 = cell_volumes_cm3(self.grid)
        return volumes_cm3 if abs(scale - 1) < 1e-14 else volumes_cm3 * scale

    @property
    def is_even(self) -> bool:
        """Whether each axis has one spacing."""
        return all(axis.step_mm is not None for axis in self.grid.axes)

    @property
    def spacing_mm(self) -> Floats:
        """The spacing along x, y and z. On an uneven axis it is that of the thinnest slice."""
        return np.array([axis.widths_mm.min() for axis in self.grid.axes])

    @property
    def to_lps(self) -> Floats:
        """The 4 x 4 matrix that takes the grid's frame to LPS."""
        return homogeneous(self.rotation)

    @property
    def from_lps(self) -> Floats:
        """The 4 x 4 matrix that takes LPS to the grid's frame."""
        return homogeneous(_inverse_axes(self.rotation))

    @property
    def index_to_lps(self) -> Floats:
        """The 4 x 4 matrix that takes a voxel's index in an even grid to its centre in LPS."""
        first_mm = [axis.centres_mm[0] for axis in self.grid.axes]
        return self.to_lps @ homogeneous(np.diag(self.spacing_mm), first_mm)

    def centres_lps_mm(self, cells: Ints) -> Floats:
        """Return the centres of the cells with these flat indices, with shape (3, cells)."""
        lower_mm, widths_mm = self.grid.boxes_mm(cells)
        return apply_affine(self.to_lps, lower_mm + 0.5 * widths_mm)

    def corners_lps_mm(self) -> Floats:
        """Return the eight corners of the whole grid, with shape (3, 8)."""
        return apply_affine(self.to_lps, np.reshape(np.meshgrid(*grid_ends_mm(self.grid)), (3, 8)))

    def to_grid_mm(self, points_lps_mm: Floats) -> Floats:
        """Return points of shape (3, n) in the grid's own frame."""
        return apply_affine(self.from_lps, points_lps_mm)

    def locate(self, points_lps_mm: Floats) -> Ints:
        """Return the flat index of each point's cell, or the number of cells if it is in none."""
        return self.grid.locate(self.to_grid_mm(points_lps_mm))

    def from_stored_order(self, values_kji: NDArray[Any]) -> NDArray[Any]:
        """Return a view [x, y, z] of a file's array [slice, row, column].

        A fourth axis, which holds the components of vectors, moves to the front.
        """
        components_first = values_kji.T
        leading = components_first.ndim - 3
        spatial = [leading + axis for axis in self.stored_axes]
        reordered = components_first.transpose(*range(leading), *spatial)
        return np.flip(reordered, tuple(leading + axis for axis in self._flipped))

    @property
    def _flipped(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(3) if self.reversed_axes[axis])

    def to_stored_order(self, values_xyz: NDArray[Any]) -> NDArray[Any]:
        """Return a new array [slice, row, column], as a file of this geometry holds it."""
        unflipped = np.flip(values_xyz, self._flipped)
        return in_c_order(unflipped.transpose(np.argsort(self.stored_axes)).T, values_xyz.dtype)

    def stored_header(self) -> tuple[Floats, Floats, Floats]:
        """Return the origin, direction and spacing of an even grid, in the file's order of axes."""
        flipped = np.array(self.reversed_axes)
        first_index = np.where(flipped, np.array(self.grid.shape) - 1.0, 0.0)
        origin_lps_mm = apply_affine(self.index_to_lps, first_index[:, None])[:, 0]
        file_order = np.argsort(self.stored_axes)
        # Adding zero turns -0.0 into 0.0.
        direction = (self.rotation * np.where(flipped, -1.0, 1.0))[:, file_order] + 0.0
        return origin_lps_mm, direction, self.spacing_mm[file_order]

    @property
    def stored_steps_mm(self) -> Floats:
        """The matrix whose columns are one step along each of the file's axes, in LPS."""
        _, direction, spacing_mm = self.stored_header()
        return direction * spacing_mm

    def right_handed(self) -> Self:
        """Return the same voxels with slices stored along row x column, as DICOM viewers expect."""
        _, direction, _ = self.stored_header()
        if np.linalg.det(direction) > 0:
            return self
        flips = list(self.reversed_axes)
        slice_axis = self.stored_axes.index(2)
        flips[slice_axis] = not flips[slice_axis]
        return replace(self, reversed_axes=tuple(flips))


def _check_header(name: str, origin: Floats, spacing_mm: Sequence[float]) -> None:
    if origin.shape != (3,) or not (np.abs(origin) < 1e6).all():
        raise refusal(
            "origin_out_of_range",
            "{file}: its origin {origin_mm} is not a position in mm. Export it again.",
            file=name,
            origin_mm=origin,
        )
    if len(spacing_mm) != 3 or not all(0.01 <= step <= 1000 for step in spacing_mm):
        raise refusal(
            "spacing_out_of_range",
            "{file}: its voxel spacing {spacing_mm} is not three lengths from 0.01 to 1000 mm. "
            "Export it again with its geometry in millimetres.",
            file=name,
            spacing_mm=[float(step) for step in spacing_mm],
        )


def _nearest_square(axes: Floats) -> Floats:
    """Return the orthogonal matrix that is nearest to this one."""
    left, _, right = np.linalg.svd(axes)
    return np.asarray(left @ right, dtype=np.float64)


def squaring_shift_mm(axes: Floats, spacing_mm: ArrayLike, size: Sequence[int]) -> float:
    """Return how far a voxel can move when the axes become unit vectors at right angles."""
    ends_mm = np.multiply(spacing_mm, np.subtract(size, 1))[:, None]
    corners_mm = ends_mm * np.indices((2, 2, 2)).reshape(3, 8)
    return float(np.linalg.norm((_nearest_square(axes) - axes) @ corners_mm, axis=0).max())


def _check_square(
    name: str, placed_by: str, axes: Floats, spacing_mm: Sequence[float], size: Sequence[int]
) -> None:
    """Refuse axes so sheared or scaled that setting them at right angles would move voxels far."""
    skew = np.abs(axes.T @ axes - np.eye(3)).max()
    if skew < SQUARE_WITHIN:
        return
    if skew < 0.1 and squaring_shift_mm(axes, spacing_mm, size) < SQUARING_VOXELS * min(spacing_mm):
        return
    raise refusal(
        "axes_sheared",
        "{file}: by its {placed_by}, its axes are sheared or scaled, not unit vectors at right "
        "angles ({axes}). Resample it to a rectangular grid.",
        file=name,
        placed_by=placed_by,
        axes=axes.T.round(4) + 0.0,
    )
