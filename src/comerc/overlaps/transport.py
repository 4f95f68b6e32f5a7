"""The overlaps of two grids under a deformation, and the dose that they give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from comerc.errors import refusal
from comerc.overlaps import summing
from comerc.overlaps.chain import ChainMap
from comerc.overlaps.chain_encoding import encode_chain
from comerc.overlaps.encoding import encode, pulled_from_mm
from comerc.overlaps.entries import Block, Indicators
from comerc.overlaps.field import FieldMap
from comerc.overlaps.padding import covering, unbounded, unpadded
from comerc.overlaps.squaring import quiet_limits
from comerc.overlaps.summing import OutputRange, SourceArrays, TargetArrays
from comerc.overlaps.threads import OnProgress, Threads
from comerc.overlaps.traversal import clip_voxels, refine_voxels
from comerc.overlaps.workspace import MAX_RANGE_CELLS, Bytes
from comerc.space.chains import TransformChain
from comerc.space.geometry import grid_ends_mm
from comerc.space.registration import PointMap
from comerc_frozen.grid import Grid
from comerc_frozen.stable import Bools, Floats, Ints

BLOCK_VOXELS = 8192
MAX_ENTRIES = 1_500_000_000  # of 12 bytes each

_NO_MARKS = np.zeros(0, dtype=np.uint8)


@dataclass(frozen=True, kw_only=True, eq=False)
class DoseEstimate:
    """The result on the padded target, flattened. The next estimate overwrites the arrays."""

    sums: Floats  # a row for each cell, with the columns that ``summing`` names
    dose_gy: Floats  # 0 where there is no mass
    bound_gy: Floats  # on the difference from the true dose


class Overlaps:
    """The overlap of every source voxel with the target's voxels, which can be refined in place.

    Attributes:
        source: The padded source grid. ``target`` is the padded target grid.
        traversed: The one of those two whose voxels are mapped. ``clipping`` is the other.
        voxels: The flat indices of the traversed voxels. A push leaves out those without mass.
        base: The 4 x 4 matrix that the mapping would be without its displacements.
        motion: The mapping as the kernels take it.
        field_jacobians: Those at the corners of a lone field's cells. A chain has none.
        highest_gy: The greatest dose in a source voxel that has mass.
        sub_boxes: The work done so far, as a count of sub-boxes and patches.
    """

    def __init__(
        self,
        source: Grid,
        target: Grid,
        mapping: PointMap,
        *,
        pulls: bool,
        mass_g: Floats,
        dose_gy: Floats,
        threads: int = 1,
        on_progress: OnProgress | None = None,
    ) -> None:
        """Prepare for ``clip_all``.

        Args:
            source: The grid of ``mass_g`` and ``dose_gy``, which are flattened in C order.
            target: The grid to which they are moved.
            mapping: From the source grid's frame to the target grid's, or the reverse for a pull.
            pulls: Whether the mapping is a pull. A matrix must be given as a push.
            mass_g: The mass of each source voxel.
            dose_gy: The dose of each source voxel.
            threads: How many threads to use. It changes no bit of the result.
            on_progress: Is told how each step advances.
        """
        self.threads = Threads(threads, on_progress)
        self.pulls = pulls
        self.base = mapping if isinstance(mapping, np.ndarray) else mapping.base
        if pulls and not isinstance(mapping, np.ndarray):
            # All points count that may be mapped into a source voxel, in the target or not.
            step_mm = min(float(axis.widths_mm.max()) for axis in source.axes)
            around_mm = pulled_from_mm(mapping, grid_ends_mm(source))
            self.target = covering(target, around_mm, step_mm, max(source.shape) + 8)
            self.source = unbounded(source)
            self.traversed, self.clipping = self.target, self.source
            self.voxels = np.arange(self.target.size)
        else:
            self.source = unpadded(source)
            self.target = unbounded(target)
            self.traversed, self.clipping = self.source, self.target
            self.voxels = np.flatnonzero(mass_g)
        self.motion: FieldMap | ChainMap
        planes = self.traversed.planes
        if isinstance(mapping, TransformChain):
            self.motion = encode_chain(mapping, pulls, planes, self.threads)
        else:
            self.motion, self.field_jacobians = encode(mapping, pulls, planes, self.threads)
        self.highest_gy = float(dose_gy.max(where=mass_g > 0, initial=0.0))
        self.blocks: list[Block] = []
        self.sub_boxes = 0
        self._planes = (planes, self.clipping.planes)
        self._mass_g = np.require(mass_g, np.float64, ["C", "W"]).ravel()
        self._dose_gy = np.require(dose_gy, np.float64, ["C", "W"]).ravel()
        self._limits = quiet_limits(self._mass_g, self._dose_gy, self.highest_gy)
        self._factors: Floats | None = None
        self._estimate: DoseEstimate | None = None
        self._all_planes = range(self.clipping.shape[0])
        self._changed_planes = self._all_planes  # of clipping cells, across x, since the estimate

    def clip_all(self) -> None:
        """Make the first pass, in which each traversed voxel is one sub-box."""
        starts = range(0, self.voxels.size, BLOCK_VOXELS)
        batches = (self.voxels[start : start + BLOCK_VOXELS] for start in starts)
        entries = 0
        for blocks in self.threads.each(lambda batch: list(self._new_blocks(batch)), batches):
            self.blocks += blocks
            self.sub_boxes += sum(block.voxels.size for block in blocks)
            entries += sum(block.overlaps.size for block in blocks)
            _refuse_past(entries, MAX_ENTRIES)
            self.threads.report("Clipping voxels", self.sub_boxes, self.voxels.size)

    def _new_blocks(self, voxels: Ints) -> Iterator[Block]:
        """Clip some voxels for the first time, starting a new block whenever one is full."""
        needed = 1
        entries = 0
        while voxels.size:
            room = max(needed, 32 * voxels.size, min(needed * voxels.size, 1 << 22))
            block = Block(
                voxels=voxels,
                cell_range=np.empty((voxels.size, 3, 2), dtype=np.int32),
                starts=np.zeros(voxels.size + 1, dtype=np.int32),
                folded_mm3=np.empty(voxels.size, dtype=np.float32),
                unfolded=np.empty(voxels.size, dtype=np.uint8),
                overlaps=np.empty(room),
                errors=np.empty(room, dtype=np.float32),
            )
            work = self.threads.workspace(needed)
            rows, needed = clip_voxels(work, self.motion, *self._planes, block, self._limits)
            used = int(block.starts[rows])
            entries += used
            voxels = voxels[rows:]
            _refuse_past(needed, MAX_RANGE_CELLS)
            _refuse_past(entries, MAX_ENTRIES // 8)
            if rows:
                yield Block(
                    voxels=block.voxels[:rows],
                    cell_range=block.cell_range[:rows],
                    starts=block.starts[: rows + 1],
                    folded_mm3=block.folded_mm3[:rows],
                    unfolded=block.unfolded[:rows],
                    overlaps=block.overlaps[:used].copy(),
                    errors=block.errors[:used].copy(),
                )

    def _over_cells(
        self, function: Callable[[OutputRange, list[Block]], None], planes: range, step: str
    ) -> None:
        """Call a function on ranges of the clipping cells in some planes across x.

        With each range it gets the blocks that may touch it.
        """
        plane_cells = self.clipping.size // self.clipping.shape[0]
        touched = [(block, _planes_met([block])) for block in self.blocks]

        def run(first: int, end: int) -> None:
            first += planes.start * plane_cells
            end += planes.start * plane_cells
            own = range(first // plane_cells, (end - 1) // plane_cells + 1)
            near = [block for block, met in touched if _share_a_plane(met, own)]
            function(OutputRange(self.clipping.planes.cells, first, end), near)

        if planes:
            self.threads.over(len(planes) * plane_cells, run, step=step)

    def cell_totals(self, column: int, counted: Bools | None = None) -> Floats:
        """Return one of the totals that ``summing`` names, for each cell of the clipping grid.

        If ``counted`` is given, only the traversed voxels that it marks are added.
        """
        marks = _NO_MARKS if counted is None else counted.view(np.uint8)
        totals = np.empty(self.clipping.size)

        def add(part: OutputRange, blocks: list[Block]) -> None:
            totals[part.first : part.end] = _totals_of(part, blocks, marks)[:, column]

        self._over_cells(add, self._all_planes, "Adding up overlaps")
        return totals

    def _source_arrays(self) -> SourceArrays:
        """Return the source's voxels with a pull's factors, which are brought up to date."""
        planes = self._changed_planes
        if self._factors is None:
            self._factors = np.empty((self.source.size * self.pulls, summing.FACTOR_COLUMNS))
            planes = self._all_planes
        factors = self._factors

        def find(part: OutputRange, blocks: list[Block]) -> None:
            totals = _totals_of(part, blocks, _NO_MARKS)
            own = factors[part.first : part.end]
            summing.find_factors(self.source.planes, part.first, totals, own)

        if self.pulls:
            self._over_cells(find, planes, "Sharing out the source")
        return SourceArrays(self._mass_g, self._dose_gy, factors)

    @cached_property
    def _last_weighted(self) -> Floats:
        return np.zeros(self.target.size if self.pulls else 0)

    def drop_factors(self) -> None:
        """Free a pull's factors, which are large, until they are next needed."""
        self._factors = None

    def voxels_that_may_fold(self) -> Ints:
        """Return the traversed voxels whose Jacobian is not known to be positive throughout."""
        return np.concatenate([block.voxels[block.unfolded == 0] for block in self.blocks])

    def voxels_meeting(self, marked: Bools) -> Bools:
        """Return which traversed voxels may meet a marked cell of the clipping grid."""
        meeting = np.zeros(self.traversed.size, np.uint8)
        shape = self.clipping.planes.cells
        for block in self.blocks:
            summing.mark_voxels_meeting(block, shape, marked.view(np.uint8), meeting)
        return meeting.view(np.bool_)

    def estimate(self) -> DoseEstimate:
        """Return the dose and its bound.

        Whatever may have changed is added up anew, so no earlier pass leaves a residue.
        """
        size = self.target.size
        estimate = self._estimate = self._estimate or DoseEstimate(
            sums=np.empty((size, summing.SUM_COLUMNS)),
            dose_gy=np.empty(size),
            bound_gy=np.empty(size),
        )
        planes = self._changed_planes
        if not planes:
            return estimate
        source = self._source_arrays()

        def add_up(part: OutputRange, blocks: list[Block]) -> None:
            estimate.sums[part.first : part.end] = 0.0
            scratch = np.zeros((part.end - part.first, 4))
            out = TargetArrays(estimate.sums, estimate.dose_gy, estimate.bound_gy, scratch)
            for block in blocks:
                summing.add_to_targets(block, part, source, out, False)
            summing.divide_energy(part, out)
            for block in blocks:
                summing.add_to_targets(block, part, source, out, True)
            summing.bound_doses(part, out)

        def add_own_voxels(block: Block) -> None:
            first, last = block.voxels[[0, -1]].tolist()
            add_up(OutputRange(self.clipping.planes.cells, first, last + 1), [block])

        step = "Adding up the dose"
        if self.pulls:  # a block has target voxels of its own, and stays in the processor's cache
            near = [block for block in self.blocks if _share_a_plane(_planes_met([block]), planes)]
            list(self.threads.each(add_own_voxels, near, step))
        else:
            self._over_cells(add_up, planes, step)
        self._changed_planes = range(0)
        return estimate

    def refine(
        self,
        dose_gy: Floats,
        goal_gy: Floats,
        per_mj: Floats,
        raised: Bytes,
        most_sub_boxes: int,
        step: str,
    ) -> None:
        """Clip again the voxels that meet a target voxel whose weight has been raised.

        The arrays are on the padded target, and ``Indicators`` describes them. The progress is
        reported under the name ``step``.
        """
        shared = self.source.size if self.pulls else 0
        weights = Indicators(
            source_mass_g=self._mass_g,
            source_gy=self._dose_gy,
            shared_per_mm3=np.zeros(shared),
            target_gy=dose_gy,
            goal_gy=goal_gy,
            target_per_mj=per_mj,
            target_raised=raised,
            shared_raised=np.zeros(shared, dtype=np.uint8),
            last_weighted=self._last_weighted,
            most_sub_boxes=most_sub_boxes,
        )

        def share(source: SourceArrays, part: OutputRange, blocks: list[Block]) -> None:
            for block in blocks:
                summing.share_indicators(block, self.source.planes, part, source, weights)

        def clip_again(block: Block) -> int:
            work = self.threads.workspace(int(np.diff(block.starts).max()))
            return refine_voxels(work, self.motion, *self._planes, block, weights)

        if self.pulls:
            sharing = partial(share, self._source_arrays())
            self._over_cells(sharing, self._all_planes, "Choosing what to refine")
        changed = []
        for number, sub_boxes in enumerate(self.threads.each(clip_again, self.blocks)):
            self.sub_boxes += sub_boxes
            if sub_boxes:
                changed.append(self.blocks[number])
            self.threads.report(step, number + 1, len(self.blocks))
        self._changed_planes = self._all_planes if self._changed_planes else _planes_met(changed)


def _planes_met(blocks: list[Block]) -> range:
    """Return a range of the planes of clipping cells across x that holds all that blocks meet."""
    first = min((int(block.cell_range[:, 0, 0].min()) for block in blocks), default=0)
    last = max((int(block.cell_range[:, 0, 1].max()) for block in blocks), default=-1)
    return range(first, last + 1)


def _share_a_plane(planes: range, others: range) -> bool:
    return planes.start < others.stop and others.start < planes.stop


def _totals_of(part: OutputRange, blocks: list[Block], counted: Bytes) -> Floats:
    """Return the totals of a range of clipping cells, as ``summing.add_to_cells`` adds them."""
    totals = np.zeros((part.end - part.first, 4))
    for block in blocks:
        summing.add_to_cells(block, part, counted, totals)
    return totals


def _refuse_past(entries: int, limit: int) -> None:
    if entries > limit:
        raise refusal(
            "too_many_overlaps",
            "The deformation spreads its voxels over more than {limit:,} others, which is the "
            "limit. Check that the field holds displacements in mm, or give a coarser "
            "{option.spacing}.",
            limit=limit,
        )
