"""The four deformation families in float32, about the centre of one source cell.

Each family has a ``plan``, run once a cell in float64, and a ``push``, run on every point. The
plan sets the push's coefficients and renews the promise of ``workspace``:

    new error = Lipschitz constant * error + truncation + float32 rounding + float64 rounding.

A rounding term is the number of roundings that a term can pass through, times the sum of the
terms' magnitudes. The spread is multiplied by a bound on the Jacobian over the cell.

Affine: L is the largest row sum of the absolute matrix. Rounding is 5u r', for a coefficient, a
product and two sums.

Coupled sine of amplitude a, with A = k r: a Taylor series of degree 5. L = 1 + a k, and the
truncation is a A^6 / 720. Rounding is 5u (r + a A exp A): the term of degree n passes through
2n + 1 roundings, and the sum of (2n + 1) A^n / n! is at most 3A exp A.

Twist at rate p, with A = p r <= 1 and R the bound on the distance from the axis: the centre's
turn, then series of degree 5 and 6 for the rest of the angle. L = 1.5 + p (R + 2e), and the
truncation is R A^7 / 4096. Rounding is u (6 r' + 16 A R): the centre's turn and two subtractions
have 5, the sine's term less than 15 of A R, and the cosine's 8.

Radial bump of peak a and width w: the exponential is the eighth power of a series of degree 5.
Let q = |x - centre|^2 / 2w^2, S <= 1 a sixteenth of q's range, and B the bound on the displacement.
L = 1 + 3a / w, as a row of the displacement's Jacobian sums to at most
(a / w) (1 + 2 sqrt(3) q) exp(1/2 - q). The truncation is B S^6 / 90. Rounding is
u (3r + B (52 + 16 max q)): the series has 4, which the eighth power makes 32; the squarings add 6,
and the other products, sums and constants 10; the exponent is off by 11u max q. Where S > 1 or
q > 64 the bump is left out, and B itself is the error.
"""

import math

import numpy as np
from numpy import float32

from comerc.compiling import helper, inlined
from comerc.engine.workspace import DOUBLE, LARGEST, SINGLE, Workspace, largest_radius, reach
from comerc_frozen.counting import Deformation
from comerc_frozen.deformations import Affine, CoupledSine, RadialBump, Twist
from comerc_frozen.stable import Floats

_AFFINE, _SINE, _BUMP, _TWIST = range(4)
_KIND = 9  # the column after a stage's parameters
_SINE_DEGREE = 5
_SINE_LIMIT = 2.0**10  # of wavenumbers and radii: their fifth powers stay well within float32


def encode_stages(stages: tuple[Deformation, ...]) -> Floats | None:
    """A row of parameters for each stage; None if one is not exactly of a known family."""
    table = np.zeros((len(stages), _KIND + 1))
    for row, stage in zip(table, stages, strict=True):
        if type(stage) is Affine:
            row[:_KIND], row[_KIND] = np.ravel(stage.matrix), _AFFINE
        elif type(stage) is CoupledSine:
            row[:] = *stage.amplitudes_mm, *stage.wavenumbers_rad_per_mm, *stage.phases_rad, _SINE
        elif type(stage) is RadialBump and stage.width_mm > 1.0 / LARGEST:
            row[:5], row[_KIND] = (*stage.centre_mm, stage.width_mm, stage.peak_mm), _BUMP
            row[5] = row[4] / row[3]
        elif type(stage) is Twist and stage.axis in (0, 1, 2):
            row[:2], row[_KIND] = (stage.axis, stage.rate_rad_per_mm), _TWIST
        else:
            return None
    return table


@inlined
def _close_plan(work: Workspace, carried: float, fresh: float) -> None:
    """Add the stage's own float32 error to the exact map's radii, and to the error carried in."""
    for axis in range(3):
        work.radius[axis] += fresh
        work.spread[axis] += 2.0 * fresh
    work.error = carried + fresh


@helper
def plan_affine(work: Workspace, stages: Floats, stage: int) -> None:
    """D' = M D."""
    x, y, z = work.centre[0], work.centre[1], work.centre[2]
    rx, ry, rz = work.radius[0], work.radius[1], work.radius[2]
    sx, sy, sz = work.spread[0], work.spread[1], work.spread[2]
    size, lipschitz = reach(work), 0.0
    for axis in range(3):
        a, b, c = stages[stage, 3 * axis], stages[stage, 3 * axis + 1], stages[stage, 3 * axis + 2]
        work.centre[axis] = a * x + b * y + c * z
        work.radius[axis] = abs(a) * rx + abs(b) * ry + abs(c) * rz
        work.spread[axis] = abs(a) * sx + abs(b) * sy + abs(c) * sz
        lipschitz = max(lipschitz, abs(a) + abs(b) + abs(c))
    for term in range(9):
        work.coefficients[stage, term] = stages[stage, term]
    carried = lipschitz * work.error + DOUBLE * (1.0 + lipschitz) * size
    _close_plan(work, carried, 5 * SINGLE * largest_radius(work))


@helper
def push_affine(work: Workspace, stage: int, count: int) -> None:
    """Apply ``plan_affine``'s matrix to the points in hand."""
    m, local = work.coefficients[stage], work.local
    xx, xy, xz, yx, yy, yz, zx, zy, zz = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8]
    for i in range(count):
        x, y, z = local[0, i], local[1, i], local[2, i]
        local[0, i] = xx * x + xy * y + xz * z
        local[1, i] = yx * x + yy * y + yz * z
        local[2, i] = zx * x + zy * y + zz * z


@helper
def _plan_sine(work: Workspace, stages: Floats, stage: int) -> None:
    """D'_i = D_i + the Taylor series of a sin(angle + k D_j) - a sin(angle)."""
    centres = work.centre[1], work.centre[2], work.centre[0]
    radii = work.radius[1], work.radius[2], work.radius[0]
    spreads = work.spread[1], work.spread[2], work.spread[0]
    size, carried, fresh = reach(work), 0.0, 0.0
    for axis in range(3):
        amplitude, wavenumber = stages[stage, axis], stages[stage, 3 + axis]
        phase = stages[stage, 6 + axis]
        angle, swing = wavenumber * centres[axis] + phase, abs(wavenumber) * radii[axis]
        if swing > 4.0 or abs(wavenumber) > _SINE_LIMIT or radii[axis] > _SINE_LIMIT:
            work.error = math.inf
            return
        value, slope = amplitude * math.sin(angle), amplitude * math.cos(angle)
        work.centre[axis] += value
        factor, remainder = 1.0, abs(amplitude) * swing
        for power in range(1, _SINE_DEGREE + 1):
            value, slope, factor = slope, -value, factor * wavenumber / power
            work.coefficients[stage, _SINE_DEGREE * axis + power - 1] = value * factor
            remainder *= swing / (power + 1)
        magnitude = work.radius[axis] + abs(amplitude) * swing * math.exp(swing)
        fresh = max(fresh, remainder + 5 * SINGLE * magnitude)
        lipschitz = 1.0 + abs(amplitude * wavenumber)
        plain = DOUBLE * (lipschitz * size + abs(amplitude) * (1.0 + abs(phase)))
        carried = max(carried, lipschitz * work.error + plain)
        work.radius[axis] += abs(amplitude) * swing
        work.spread[axis] += abs(amplitude * wavenumber) * spreads[axis]
    _close_plan(work, carried, fresh)


@helper
def _push_sine(work: Workspace, stage: int, count: int) -> None:
    c, local = work.coefficients[stage], work.local
    x1, x2, x3, x4, x5 = c[0], c[1], c[2], c[3], c[4]
    y1, y2, y3, y4, y5 = c[5], c[6], c[7], c[8], c[9]
    z1, z2, z3, z4, z5 = c[10], c[11], c[12], c[13], c[14]
    for i in range(count):
        x, y, z = local[0, i], local[1, i], local[2, i]
        local[0, i] = x + y * (x1 + y * (x2 + y * (x3 + y * (x4 + y * x5))))
        local[1, i] = y + z * (y1 + z * (y2 + z * (y3 + z * (y4 + z * y5))))
        local[2, i] = z + x * (z1 + x * (z2 + x * (z3 + x * (z4 + x * z5))))


@helper
def _plan_bump(work: Workspace, stages: Floats, stage: int) -> None:
    """D' = D + g V - offset, where V = x - c, g = gain exp(1/2 - q) and q = |V|^2 / (2 w^2).

    exp(middle - q) is the eighth power of a Taylor series in an eighth of its argument.
    """
    width, gain = stages[stage, 3], stages[stage, 5]
    rate, size = 0.5 / (width * width), reach(work) + abs(stages[stage, 4])
    q_low = q_high = arm = q_spread = 0.0
    for axis in range(3):
        distance = abs(work.centre[axis] - stages[stage, axis])
        near, far = max(0.0, distance - work.radius[axis]), distance + work.radius[axis]
        q_low, q_high, arm = q_low + rate * near * near, q_high + rate * far * far, max(arm, far)
        q_spread += 2.0 * rate * far * work.spread[axis]
        size += abs(stages[stage, axis])
    middle, swing = 0.5 * (q_low + q_high), (q_high - q_low) / 16
    g_near, g_far = gain * math.exp(0.5 - q_low), gain * math.exp(0.5 - q_high)
    c = work.coefficients[stage]
    if swing > 1.0 or q_low > 64.0:  # beyond the series: count the whole displacement as error
        fresh = abs(g_near) * arm
        c[6] = c[7] = c[8] = g_near = g_far = 0.0
    else:
        fresh = abs(g_near) * arm * (swing**6 / 90 + SINGLE * (52 + 16 * q_high))
        c[6], c[7], c[8] = middle / 8, rate / 8, gain * math.exp(0.5 - middle)
    fresh += 3 * SINGLE * largest_radius(work)
    stretch = max(abs(1.0 + g_near), abs(1.0 + g_far))
    for axis in range(3):
        radial = work.centre[axis] - stages[stage, axis]
        offset = 0.5 * (g_near + g_far) * radial
        c[axis], c[3 + axis] = radial, offset
        work.centre[axis] += offset
        work.spread[axis] *= stretch
        work.spread[axis] += abs(g_near) * q_spread * (abs(radial) + work.radius[axis])
        work.radius[axis] *= stretch
        work.radius[axis] += 0.5 * abs((g_near - g_far) * radial)
    _close_plan(work, (1.0 + 3.0 * abs(gain)) * (work.error + DOUBLE * size), fresh)


@helper
def _push_bump(work: Workspace, stage: int, count: int) -> None:
    c, local, gains = work.coefficients[stage], work.local, work.spare[0]
    cx, cy, cz, ox, oy, oz, middle, rate, g0 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8]
    # Short loops let the processor overlap more points than one long chain of products would.
    for i in range(count):
        x, y, z = cx + local[0, i], cy + local[1, i], cz + local[2, i]
        gains[i] = middle - rate * (x * x + y * y + z * z)
    for i in range(count):
        s = gains[i]
        tail = float32(1 / 6) + s * (float32(1 / 24) + s * float32(1 / 120))
        root = float32(1) + s * (float32(1) + s * (float32(1 / 2) + s * tail))
        root *= root
        root *= root
        gains[i] = g0 * root * root
    for i in range(count):
        g, x, y, z = gains[i], local[0, i], local[1, i], local[2, i]
        local[0, i] = (x - ox) + g * (cx + x)
        local[1, i] = (y - oy) + g * (cy + y)
        local[2, i] = (z - oz) + g * (cz + z)


@helper
def _plan_twist(work: Workspace, stages: Floats, stage: int) -> None:
    """Turn by the centre's angle, then by the rest, t = rate D_axis, with Taylor series in t."""
    axis, rate = int(stages[stage, 0]), stages[stage, 1]
    first, second = (axis + 1) % 3, (axis + 2) % 3
    swing, size = abs(rate) * work.radius[axis], reach(work)
    if swing > 1.0:
        work.error = math.inf
        return
    cosine, sine = math.cos(rate * work.centre[axis]), math.sin(rate * work.centre[axis])
    p = cosine * work.centre[first] - sine * work.centre[second]
    q = sine * work.centre[first] + cosine * work.centre[second]
    rp = abs(cosine) * work.radius[first] + abs(sine) * work.radius[second]
    rq = abs(sine) * work.radius[first] + abs(cosine) * work.radius[second]
    c = work.coefficients[stage]
    c[0], c[1], c[2], c[3], c[4] = rate, cosine, sine, p, q
    arm_p, arm_q = abs(p) + rp, abs(q) + rq
    work.centre[first], work.centre[second] = p, q
    work.radius[first] = rp + swing * (arm_q + 0.5 * swing * arm_p)
    work.radius[second] = rq + swing * (arm_p + 0.5 * swing * arm_q)
    sp, sq, turn = work.spread[first], work.spread[second], abs(rate) * work.spread[axis]
    most_cos, most_sin = min(1.0, abs(cosine) + swing), min(1.0, abs(sine) + swing)
    work.spread[first] = most_cos * sp + most_sin * sq + turn * (abs(q) + work.radius[second])
    work.spread[second] = most_sin * sp + most_cos * sq + turn * (abs(p) + work.radius[first])
    arm = arm_p + arm_q
    lipschitz = 1.5 + abs(rate) * (arm + 2.0 * work.error)
    fresh = arm * swing**7 / 4096 + SINGLE * (6 * max(rp, rq) + 16 * swing * arm)
    _close_plan(work, lipschitz * (work.error + DOUBLE * size), fresh)


@helper
def _push_twist(work: Workspace, stage: int, axis: int, count: int) -> None:
    c = work.coefficients[stage]
    rate, cosine, sine, centre_p, centre_q = c[0], c[1], c[2], c[3], c[4]
    along, first, second = work.local[axis], work.local[(axis + 1) % 3], work.local[(axis + 2) % 3]
    for i in range(count):
        t = rate * along[i]
        tt = t * t
        sin_t = t * (float32(1) + tt * (float32(-1 / 6) + tt * float32(1 / 120)))
        versine = tt * (float32(1 / 2) + tt * (float32(-1 / 24) + tt * float32(1 / 720)))
        p, q = cosine * first[i] - sine * second[i], sine * first[i] + cosine * second[i]
        arm_p, arm_q = centre_p + p, centre_q + q
        first[i] = p - versine * arm_p - sin_t * arm_q
        second[i] = q - versine * arm_q + sin_t * arm_p


@inlined
def plan_chain(work: Workspace, stages: Floats) -> bool:
    """Plan every stage for the cell in hand. False if the promise cannot be kept."""
    for stage in range(stages.shape[0]):
        kind = stages[stage, _KIND]
        if kind == _AFFINE:
            plan_affine(work, stages, stage)
        elif kind == _SINE:
            _plan_sine(work, stages, stage)
        elif kind == _BUMP:
            _plan_bump(work, stages, stage)
        else:
            _plan_twist(work, stages, stage)
        if not reach(work) < LARGEST:
            return False
    return True


@inlined
def push_chain(work: Workspace, stages: Floats, count: int) -> None:
    """Push the points in hand through every stage."""
    for stage in range(stages.shape[0]):
        kind = stages[stage, _KIND]
        if kind == _AFFINE:
            push_affine(work, stage, count)
        elif kind == _SINE:
            _push_sine(work, stage, count)
        elif kind == _BUMP:
            _push_bump(work, stage, count)
        else:
            _push_twist(work, stage, int(stages[stage, 0]), count)
