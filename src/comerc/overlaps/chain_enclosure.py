"""Lemma 3: a chain on a box, enclosed by passing an enclosure from each member to the next.

``work.enclosures`` holds several enclosures. Each has a row for each component, and the columns
that ``workspace`` names. Besides c, A, epsilon and g, they carry omega, which bounds the odd part
(r(t) - r(-t)) / 2 of the residual.
"""

from comerc.overlaps import enclosure
from comerc.overlaps.bernstein import fit_displacement
from comerc.overlaps.chain import CELL_UNFOLDED, ChainMap, MemberRecord, flags_of_cell
from comerc.overlaps.field import cell_at
from comerc.overlaps.preimages import cofactor_bounds
from comerc.overlaps.vectors import determinant
from comerc.overlaps.workspace import (
    CENTRE,
    ENCLOSURE_COLUMNS,
    FIT,
    IN_NODES,
    LINEAR,
    ODD,
    OF_MEMBER,
    RESIDUAL,
    SLACK,
    SLOPES,
    SO_FAR,
    SUM_INPUT,
    Vector,
    Workspace,
    helper,
    implements,
    inlined,
)
from comerc_frozen.stable import Floats

LEAST_RADIUS = 2.0**-20  # of a member's box, in cells
MAX_PARTS = 1 << 15  # on a box that meets more cells, u is bounded as a whole


@inlined
def _row_sum(matrix: Floats, row: int, first: int) -> float:
    """Return the sum of the sizes of three entries in a row."""
    return float(
        abs(matrix[row, first]) + abs(matrix[row, first + 1]) + abs(matrix[row, first + 2])
    )


@inlined
def _norm(matrix: Floats) -> float:
    """Return the greatest row sum of a matrix's first three columns."""
    return max(_row_sum(matrix, 0, 0), _row_sum(matrix, 1, 0), _row_sum(matrix, 2, 0))


@helper
def _magnitude(enclosed: Floats) -> float:
    """Return the greatest sum of the sizes in a row, to which rounding is proportional."""
    largest = 0.0
    for axis in range(3):
        total = 0.0
        for column in range(ENCLOSURE_COLUMNS):
            total += abs(enclosed[axis, column])
        largest = max(largest, total)
    return largest


@helper
def _slack(matrix: Floats, magnitude: float) -> float:
    """Return the allowance for applying a 3 x 4 matrix to an enclosure of this magnitude."""
    offset = max(abs(matrix[0, 3]), abs(matrix[1, 3]), abs(matrix[2, 3]))
    return float(SLACK * (_norm(matrix) * magnitude + offset + 1))


@helper
def _transform(affine: Floats, linear: Floats, taken: Floats, slack: float, out: Floats) -> None:
    """Enclose affine(c) + linear (x - c), for an enclosed x with the centre c."""
    for axis in range(3):
        p, q, r = linear[axis, 0], linear[axis, 1], linear[axis, 2]
        out[axis, CENTRE] = (
            affine[axis, 0] * taken[0, CENTRE]
            + affine[axis, 1] * taken[1, CENTRE]
            + affine[axis, 2] * taken[2, CENTRE]
            + affine[axis, 3]
        )
        for k in range(LINEAR, LINEAR + 3):
            out[axis, k] = p * taken[0, k] + q * taken[1, k] + r * taken[2, k]
        for k in range(RESIDUAL, ENCLOSURE_COLUMNS):
            out[axis, k] = (
                abs(p) * taken[0, k] + abs(q) * taken[1, k] + abs(r) * taken[2, k] + slack
            )


@inlined
def _place_member(work: Workspace, member: MemberRecord) -> int:
    """Put a box around the enclosure ``IN_NODES``, and return how many cells it meets.

    Writes ``member_centre``, ``member_box`` and ``member_cells``. The first grid also writes the
    ``node_`` fields and ``sliver_share``, because it leaves out cells that only rounding meets.
    """
    nodes = work.enclosures[IN_NODES]
    parts = 1
    for axis in range(3):
        centre, residual = nodes[axis, CENTRE], nodes[axis, RESIDUAL]
        extent = _row_sum(nodes, axis, LINEAR)
        radius = max(extent + residual, LEAST_RADIUS)
        work.member_centre[axis] = centre
        work.member_box[axis, 0], work.member_box[axis, 1] = centre - radius, centre + radius
        if member.is_first_grid:
            radius = max(extent - residual, 0.0)
        first = cell_at(centre - radius, member.cells[axis] + 1)
        last = cell_at(centre + radius, member.cells[axis] + 1)
        work.member_cells[axis, 0], work.member_cells[axis, 1] = first, last
        parts *= last - first + 1
        if member.is_first_grid:
            work.node_centre[axis] = centre
            work.node_box[axis, 0], work.node_box[axis, 1] = centre - radius, centre + radius
            work.node_cells[axis, 0], work.node_cells[axis, 1] = first, last
            for k in range(3):
                work.node_linear[axis, k] = nodes[axis, LINEAR + k]
            work.sliver_share += 6 * residual / max(extent, residual)
    return parts


@inlined
def _fit_as_a_whole(work: Workspace, member: MemberRecord) -> None:
    """Write the enclosure ``FIT`` that holds for a member's u everywhere."""
    fit = work.enclosures[FIT]
    for component in range(3):
        fit[component, CENTRE] = 0.0
        fit[component, RESIDUAL] = fit[component, ODD] = member.peak_mm
        for axis in range(3):
            fit[component, LINEAR + axis] = 0.0
            fit[component, SLOPES + axis] = member.steepest_mm


@helper
def _orientation(matrix: Floats, radii: Floats) -> int:
    """Return the sign that the determinant has throughout matrix +- radii, or 0 if none is sure.

    With F = |inverse of the matrix| radii, it is enough that F v < v for a positive v (Lemma 8).
    """
    signed = determinant(matrix)
    box = _row_sum(matrix, 0, 0) * _row_sum(matrix, 1, 0) * _row_sum(matrix, 2, 0)
    if abs(signed) <= 2.0**-20 * box:
        return 0
    probe = before = (1.0, 1.0, 1.0)
    for _ in range(2):  # the first product makes a v that is close to the best one
        before = (probe[0] + 2.0**-30, probe[1] + 2.0**-30, probe[2] + 2.0**-30)
        probe = (0.0, 0.0, 0.0)
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            moved = radii[a, 0] * before[0] + radii[a, 1] * before[1] + radii[a, 2] * before[2]
            moved /= abs(signed)
            probe = (
                probe[0] + moved * _minor(matrix[b, 1] * matrix[c, 2], matrix[b, 2] * matrix[c, 1]),
                probe[1] + moved * _minor(matrix[b, 2] * matrix[c, 0], matrix[b, 0] * matrix[c, 2]),
                probe[2] + moved * _minor(matrix[b, 0] * matrix[c, 1], matrix[b, 1] * matrix[c, 0]),
            )
    for k in range(3):
        if not probe[k] < 0.999 * before[k]:
            return 0
    return 1 if signed > 0 else -1


@inlined
def _minor(product: float, other: float) -> float:
    """Bound the size of the difference of two rounded products."""
    return abs(product - other) + 2.0**-50 * abs(product)


@inlined
def _cells_unfolded(work: Workspace, motion: ChainMap, member: MemberRecord) -> bool:
    """Return whether the member's Jacobian is known to be positive in all of ``member_cells``."""
    cells = work.member_cells
    for i in range(cells[0, 0], cells[0, 1] + 1):
        for j in range(cells[1, 0], cells[1, 1] + 1):
            for k in range(cells[2, 0], cells[2, 1] + 1):
                if not flags_of_cell(motion, member, i, j, k) & CELL_UNFOLDED:
                    return False
    return True


@helper
def _enclose_member(
    work: Workspace, motion: ChainMap, member: MemberRecord, taken: Floats
) -> tuple[int, float]:
    """Write the enclosure ``OF_MEMBER``: the image of an enclosed input under a member with a grid.

    Returns the sign of the member's Jacobian, or 0 if it is not sure, and a bound on the greatest
    row sum of its derivative.
    """
    nodes, fit, out = work.enclosures[IN_NODES], work.enclosures[FIT], work.enclosures[OF_MEMBER]
    magnitude = _magnitude(taken)
    slack_nodes = _slack(member.to_node, magnitude)
    _transform(member.to_node, member.to_node, taken, slack_nodes, nodes)
    parts = _place_member(work, member)
    if parts > MAX_PARTS:
        _fit_as_a_whole(work, member)
    else:
        fit_displacement(work, motion, member, parts)

    derivative, radii = work.member_derivative, work.member_radii
    for axis in range(3):
        for k in range(3):
            slope, radius = member.matrix[axis, k], 0.0
            for j in range(3):
                slope += fit[axis, LINEAR + j] * member.to_node[j, k]
                radius += fit[axis, SLOPES + j] * abs(member.to_node[j, k])
            derivative[axis, k] = slope
            radii[axis, k] = radius + SLACK * abs(member.matrix[axis, k])
    slack_mm = _slack(member.matrix, magnitude) + 16 * member.peak_mm * slack_nodes
    _transform(member.matrix, derivative, taken, slack_mm, out)
    for axis in range(3):
        out[axis, CENTRE] += fit[axis, CENTRE]
        out[axis, RESIDUAL] += fit[axis, RESIDUAL]
        out[axis, ODD] += fit[axis, ODD]
        for j in range(3):
            spread_mm = fit[axis, SLOPES + j]
            out[axis, ODD] += spread_mm * nodes[j, RESIDUAL]
            for k in range(3):
                node_slope = abs(nodes[j, LINEAR + k]) + nodes[j, SLOPES + k]
                out[axis, SLOPES + k] += spread_mm * node_slope
            if member.is_first_grid:  # in a sliver, the true u leaves the continued one by this
                out[axis, RESIDUAL] += 4 * member.steepest_mm * nodes[j, RESIDUAL]

    steepness = _norm(derivative) + _norm(radii)
    if member.is_first_grid:  # this holds in the slivers too
        steepness = _norm(member.matrix) + 3 * member.steepest_mm * _norm(member.to_node)
    if parts <= MAX_PARTS and _cells_unfolded(work, motion, member):
        return 1, steepness
    return _orientation(derivative, radii), steepness


@inlined
def _start(work: Workspace, middle: Vector, half: Vector) -> None:
    """Write the enclosure ``SO_FAR`` of the identity on a box."""
    so_far = work.enclosures[SO_FAR]
    for axis in range(3):
        so_far[axis, CENTRE] = middle[axis]
        for k in range(3):
            so_far[axis, LINEAR + k] = half[axis] if k == axis else 0.0
        for column in range(RESIDUAL, ENCLOSURE_COLUMNS):
            so_far[axis, column] = SLACK * (abs(middle[axis]) + half[axis])


@helper
def _copy(enclosed: Floats, out: Floats) -> None:
    for axis in range(3):
        for column in range(ENCLOSURE_COLUMNS):
            out[axis, column] = enclosed[axis, column]


@inlined
def _add_member(work: Workspace) -> None:
    """Add the enclosure ``OF_MEMBER`` to ``SO_FAR``."""
    so_far, own = work.enclosures[SO_FAR], work.enclosures[OF_MEMBER]
    slack_mm = SLACK * (_magnitude(so_far) + _magnitude(work.enclosures[SUM_INPUT]))
    for axis in range(3):
        for column in range(ENCLOSURE_COLUMNS):
            so_far[axis, column] += own[axis, column]
        for column in range(RESIDUAL, ENCLOSURE_COLUMNS):
            so_far[axis, column] += slack_mm


@helper
def _enclose_chain(work: Workspace, motion: ChainMap, middle: Vector, half: Vector) -> None:
    """Do as ``enclosure.linearise`` says.

    Also writes ``odd_residual_mm``, ``orientation``, ``sliver_share`` and ``steepness``.
    """
    so_far, own = work.enclosures[SO_FAR], work.enclosures[OF_MEMBER]
    _start(work, middle, half)
    work.sliver_share = 0.0
    orientation = 1
    steepness = sum_steepness = 1.0
    for member in motion.members:
        if member.starts_sum:
            _copy(so_far, work.enclosures[SUM_INPUT])
            sum_steepness = steepness
        taken = work.enclosures[SUM_INPUT] if member.adds else so_far
        if member.support:
            own_sign, own_steepness = _enclose_member(work, motion, member, taken)
        else:
            _transform(
                member.matrix, member.matrix, taken, _slack(member.matrix, _magnitude(taken)), own
            )
            own_sign = 1 if determinant(member.matrix) > 0 else -1
            own_steepness = _norm(member.matrix)
        if member.adds:
            _add_member(work)
            orientation = 0  # the Jacobian of a sum is no product
            steepness += own_steepness * sum_steepness
        else:
            _copy(own, so_far)
            orientation *= own_sign
            steepness *= own_steepness
    for axis in range(3):
        work.centre_mm[axis] = so_far[axis, CENTRE]
        work.residual_mm[axis] = so_far[axis, RESIDUAL]
        work.odd_residual_mm[axis] = min(so_far[axis, ODD], so_far[axis, RESIDUAL])
        for k in range(3):
            work.linear_mm[axis, k] = so_far[axis, LINEAR + k]
            work.residual_slope_mm[axis, k] = so_far[axis, SLOPES + k]
    work.orientation = orientation or _orientation(work.linear_mm, work.residual_slope_mm)
    work.steepness = steepness


@implements(enclosure.linearise, ChainMap)
def _linearise(work: Workspace, motion: ChainMap, middle: Vector, half: Vector) -> None:
    _enclose_chain(work, motion, middle, half)


@implements(enclosure.is_unfolded, ChainMap)
def _is_unfolded(work: Workspace, motion: ChainMap) -> bool:
    return work.orientation > 0


@implements(enclosure.may_fold, ChainMap)
def _may_fold(work: Workspace, motion: ChainMap, middle: Vector, half: Vector) -> bool:
    _enclose_chain(work, motion, middle, half)
    return work.orientation <= 0


@implements(enclosure.bound_jacobian, ChainMap)
def _bound_jacobian(
    work: Workspace, motion: ChainMap, volume_mm3: float
) -> tuple[float, float, float]:
    linear_mm3 = determinant(work.linear_mm)
    spread_mm3 = 2.0**-36 * abs(linear_mm3)  # for its rounding
    for axis in range(3):
        for k in range(3):
            cofactor, greatest = cofactor_bounds(work, axis, k)
            spread_mm3 += work.residual_slope_mm[axis, k] * 0.5 * (cofactor + greatest)
    per_mm3 = 8 / max(volume_mm3, 1e-200)
    low = (linear_mm3 - spread_mm3) * per_mm3
    high = (linear_mm3 + spread_mm3) * per_mm3
    if work.orientation > 0:
        low = max(low, 0.0)
    elif work.orientation < 0:
        high = min(high, 0.0)
    peak = work.steepness * work.steepness * work.steepness
    return low, high, peak * volume_mm3 * work.sliver_share


@implements(enclosure.image_volume, ChainMap)
def _image_volume(work: Workspace, motion: ChainMap, volume_mm3: float) -> tuple[float, float]:
    """Opposite faces gain and lose alike, but for the odd part of the residual."""
    error_mm3 = 0.0
    for axis in range(3):
        for k in range(3):
            cofactor, greatest = cofactor_bounds(work, axis, k)
            first_order_mm3 = work.odd_residual_mm[axis] * cofactor
            higher_order_mm3 = 0.5 * work.residual_mm[axis] * (greatest - cofactor)
            error_mm3 += 8 * (first_order_mm3 + higher_order_mm3)
    return 8 * determinant(work.linear_mm), error_mm3
