"""A chain of matrices, fields and B-splines in the kernels' terms."""

from typing import NamedTuple

import numpy as np

from comerc.lanes import WIDTH
from comerc.overlaps import chain_enclosure, spline_surfaces  # noqa: F401  # for ChainMap
from comerc.overlaps.chain import (
    CELL_UNDEFINED,
    CELL_UNFOLDED,
    MEMBER_DTYPE,
    ChainMap,
    follow_points,
)
from comerc.overlaps.encoding import (
    farthest_mm,
    is_aligned,
    largest_term,
    power_above,
    unfolded_cells,
)
from comerc.overlaps.threads import Threads
from comerc.overlaps.workspace import SLACK, Bytes, CellPlanes
from comerc.space.chains import TransformChain
from comerc.space.displacement import DisplacementField, apply_affine, gap_cells
from comerc.space.geometry import inverse
from comerc.space.splines import Spline
from comerc_frozen.stable import Floats

# The uniform B-splines of each degree on one cell: a row for each, by rising powers. A quadratic is
# taken as a cubic with a fourth basis function of zero.
_BASES = {
    1: np.array([[1, -1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]) / 1,
    2: np.array([[1, -2, 1, 0], [1, 2, -2, 0], [0, 0, 1, 0], [0, 0, 0, 0]]) / 2,
    3: np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6,
}


class FollowedPoints(NamedTuple):
    """What a chain does to some points."""

    images_mm: Floats  # (3, n)
    jacobians: Floats  # the determinant of its derivative
    flags: Bytes  # with the bits that ``chain`` names


def pack_chain(chain: TransformChain) -> ChainMap:
    """Return the chain with all that ``follow`` needs. ``encode_chain`` adds the rest."""
    steps = chain.flat_steps
    members = np.zeros(len(steps), MEMBER_DTYPE).view(np.recarray)
    grids = [
        (member, flat.step, _coefficients_mm(flat.step))
        for member, flat in zip(members, steps, strict=True)
        if not isinstance(flat.step, np.ndarray)
    ]
    for member, flat in zip(members, steps, strict=True):
        member.matrix = flat.matrix[:3]
        member.starts_sum = flat.starts_sum
        member.adds = flat.adds
    coefficients_mm = np.zeros((sum(own_mm[0].size for _, _, own_mm in grids), WIDTH))
    flags: list[Bytes] = []
    first_coefficient = 0
    for member, step, own_mm in grids:
        _describe_grid(member, step, own_mm)
        member.first_coefficient = first_coefficient
        member.first_flag = sum(own_flags.size for own_flags in flags)
        end = first_coefficient + own_mm[0].size
        coefficients_mm[first_coefficient:end, :3] = own_mm.reshape(3, -1).T
        first_coefficient = end
        own_flags = np.zeros(member.cells + 2, dtype=np.uint8)
        if isinstance(step, DisplacementField) and step in chain.undefined_nodes:
            own_flags[1:-1, 1:-1, 1:-1][gap_cells(chain.undefined_nodes[step])] = CELL_UNDEFINED
        flags.append(own_flags.ravel())
    grids[0][0].is_first_grid = True
    smooth_member = -1
    after_smooth = np.eye(3)
    if len(grids) == 1 and grids[0][0].support == 4 and not members.adds.any():
        smooth_member = int(members.support.argmax())
        for flat in steps[smooth_member + 1 :]:
            after_smooth = apply_affine(flat.matrix * [1, 1, 1, 0], after_smooth)
    return ChainMap(
        members=members,
        coefficients_mm=coefficients_mm,
        cell_flags=np.concatenate(flags),
        pulls=False,
        deformable=True,
        aligned=is_aligned(inverse(chain.first_grid.cells_to_input)),
        slack_mm=0.0,
        smooth_member=smooth_member,
        after_smooth=np.abs(after_smooth),
    )


def _coefficients_mm(step: DisplacementField | Spline) -> Floats:
    """Return a step's coefficients, indexed [component, i, j, k], for a support of 2 or 4."""
    if isinstance(step, DisplacementField):
        return step.displacement_mm
    if step.order == 2:
        return np.pad(step.coefficients_mm, [(0, 0), (0, 1), (0, 1), (0, 1)], mode="edge")
    return step.coefficients_mm


def _describe_grid(
    member: np.record, step: DisplacementField | Spline, coefficients_mm: Floats
) -> None:
    """Fill in the fields of a member's record that describe its displacement."""
    is_field = isinstance(step, DisplacementField)
    degree = 1 if isinstance(step, DisplacementField) else step.order
    to_node = step.to_node if isinstance(step, DisplacementField) else inverse(step.mesh_to_lps)
    member["to_node"] = to_node[:3]
    member["basis"] = _BASES[degree]
    member["support"] = support = 2 if degree == 1 else 4
    member["cells"] = np.array(coefficients_mm.shape[1:]) - support + 1
    member["margin"] = (DisplacementField.MARGIN if is_field else Spline.MARGIN) + 1e-6
    member["peak_mm"] = max(coefficients_mm.max(), -coefficients_mm.min())
    # A derivative is a weighted mean of differences. Twice that holds just beyond a cell too.
    member["steepest_mm"] = 2 * max(
        np.abs(np.diff(component_mm, axis=axis)).max()
        for component_mm in coefficients_mm
        for axis in range(3)
    )


def encode_chain(
    chain: TransformChain, pulls: bool, traversed: CellPlanes, threads: Threads
) -> ChainMap:
    """Return the chain for the kernels that clip, with the cells in which a field cannot fold."""
    motion = pack_chain(chain)
    far_mm = farthest_mm(traversed)
    slack_mm = 0.0
    for member, flat in zip(motion.members.view(np.recarray), chain.flat_steps, strict=True):
        if isinstance(flat.step, DisplacementField) and not flat.adds:
            unfolded = unfolded_cells(flat.step, threads).ravel()
            own = motion.cell_flags[member.first_flag : member.first_flag + unfolded.size]
            own[unfolded] |= CELL_UNFOLDED
        # A member's own rounding joins the earlier ones', which its matrix magnifies.
        in_nodes = largest_term(member.to_node, far_mm) + 1
        own_mm = largest_term(member.matrix, far_mm)
        slack_mm *= max(1.0, float(np.abs(member.matrix[:, :3]).sum(axis=1).max()))
        slack_mm += 4 * SLACK * (own_mm + 64 * member.peak_mm * in_nodes)
        far_mm = max(far_mm, own_mm + member.peak_mm)
    return motion._replace(pulls=pulls, slack_mm=power_above(slack_mm))


def follow(motion: ChainMap, points_mm: Floats) -> FollowedPoints:
    """Take points of shape (3, n) through a chain."""
    count = points_mm.shape[1]
    followed = FollowedPoints(np.empty((3, count)), np.empty(count), np.empty(count, np.uint8))
    follow_points(motion, np.require(points_mm, np.float64, ["C", "W"]), *followed)
    return followed
