"""Every term of the bound is needed: with one left out, a scene contradicts the kernel.

The kernels run uncompiled here, from a copy of their source with the one change.
"""

from omissions import assert_each_is_caught

# The file, what stands in it, what stands in its place, and a scene with any goal to refine it to.
# A call of a function that returns faults may stand in place of the scene.
OMISSIONS = {
    "the residual": (
        "field_enclosure",
        "0.5 * (high[axis] - low[axis]) + motion",
        "motion",
        "broken_lines(0, False, cells=2)",
    ),
    "the node planes within a box": (
        "field_enclosure",
        "station, z = far, ck + 1.0",
        "pass",
        "broken_lines(0, False, cells=2)",
    ),
    "the lines where node planes meet the box": (
        "field_enclosure",
        "range(cells[0, 1] - cells[0, 0] + 2)",
        "(0, cells[0, 1] - cells[0, 0] + 1)",
        "broken_lines(0, False, cells=2)",
    ),
    "the rounding of coordinates": (
        "field_enclosure",
        "low[axis]) + motion.slack_mm",
        "low[axis]) + 1e-300",
        "broken_lines(0, False, cells=2, on_planes=True, rough=0.0, far_mm=9e5)",
    ),
    "a push's bands": (
        "overlap_errors",
        "min(lower_band + upper_band, span)",
        "0.0",
        "broken_lines(0, False, cells=2)",
    ),
    "the thickening of a flat sub-box": (
        "overlap_errors",
        "work.residual_mm[axis] += added_mm",
        "pass",
        "affine(0, thinnest=1e-7)",
    ),
    "the volume that a pull's faces sweep": (
        "preimages",
        "* swept_mm3",
        "* 0",
        "broken_lines(0, True, cells=2)",
    ),
    "the preimage volume of a fold within a sub-box": (
        "preimages",
        "2 * opposed_mm3",
        "0.0",
        "inner_fold()",
    ),
    "the folded preimage volumes in a voxel's sum": (
        "summing",
        "+ 2 * totals[row, FOLDED] * ROUND_UP",
        "",
        "inner_fold()",
    ),
    "the scaling of a pull's shares": (
        "summing",
        "else overlap * factors[cell, PER_OVERLAP]",
        "else overlap * factors[cell, PER_LEAST_TOTAL]",
        "broken_lines(0, True, cells=2)",
    ),
    "a patch's bulge": (
        "surfaces",
        "+= abs(patch.bulge_mm3)",
        "+= 0",
        "sheared(1, True, rough=0.3), 2.0",
    ),
    "the mass that may be lost": (
        "summing",
        "numerator_mj / least_g",
        "numerator_mj / most_g",
        "broken_lines(0, False, cells=2)",
    ),
    "a voxel that may be empty": (
        "summing",
        "max(by_range_gy, dose_gy)",
        "by_range_gy",
        "overshoot()",
    ),
    "a spline's residual": (
        "chain_enclosure",
        "+= fit[axis, RESIDUAL]",
        "+= 0",
        "box_faults(0, (3,), size_mm=1, rough=0.3)",
    ),
    "the odd part of a spline's residual": (
        "chain_enclosure",
        "+= fit[axis, ODD]",
        "+= 0",
        "box_faults(0, (3,), size_mm=1, rough=0.3)",
    ),
    "a spline's slopes": (
        "chain_enclosure",
        "+= spread_mm * node_slope",
        "+= 0",
        "box_faults(0, (3,), size_mm=1, rough=0.3)",
    ),
    "the parts of a box in other field cells": (
        "bernstein",
        "range(min(parts, STORED_PARTS))",
        "range(1)",
        "box_faults(0, (3,), size_mm=1, rough=0.3)",
    ),
    "the parts that are not stored": (
        "bernstein",
        "if parts > STORED_PARTS:",
        "if False:",
        "twin_faults(0, (3,), 5.0, nodes=8)",
    ),
    "an earlier member's residual": (
        "chain_enclosure",
        "derivative, taken, slack_mm, out)",
        "derivative, taken, slack_mm, out); out[:, RESIDUAL] = slack_mm",
        "box_faults(1, (3, 3), size_mm=0.3, rough=1.5)",
    ),
    "that residual in a later member's box": (
        "chain_enclosure",
        "max(extent + residual, LEAST",
        "max(extent, LEAST",
        "twin_faults(0, (2, 3), 0.1)",
    ),
    "an earlier member's slopes in a later one's": (
        "chain_enclosure",
        " + nodes[j, SLOPES + k]",
        "",
        "box_faults(2, (1, 1, 1), size_mm=1, rough=1.5)",
    ),
    "an earlier residual in a later member's odd part": (
        "chain_enclosure",
        "+= spread_mm * nodes[j, RESIDUAL]",
        "+= 0",
        "twin_faults(0, (2, 3), 0.1)",
    ),
    "the residual of a member that adds": (
        "chain_enclosure",
        "for column in range(ENCLOSURE_COLUMNS):\n            so_far",
        "for column in range(RESIDUAL):\n            so_far",
        "box_faults(0, (3, 3), size_mm=1, rough=0.3, adds=True)",
    ),
    "the spread of a chain's Jacobian": (
        "chain_enclosure",
        "* 0.5 * (cofactor + greatest)",
        "* 0",
        "box_faults(3, (3,), size_mm=1, rough=4)",
    ),
    "the test of a Jacobian's sign": (
        "chain_enclosure",
        "if not probe[k] < 0.999 * before[k]:",
        "if False:",
        "box_faults(0, (3,), size_mm=1, rough=4)",
    ),
    "the error of a chain's volume in one cell": (
        "chain_enclosure",
        "8 * (first_order_mm3 + higher_order_mm3)",
        "0",
        "box_faults(0, (3,), size_mm=0.3, rough=0.3)",
    ),
    "a spline's second derivatives": (
        "bernstein",
        "6 if j == m else 9",
        "1",
        "second_derivative_faults(0)",
    ),
    "a field's slopes": (
        "field_enclosure",
        "greater_lanes(so_far.far_i, abs(station[1] - fit[0]))",
        "so_far.far_i",
        "field_faults(0)",
    ),
    "a field's slopes along its last axis": (
        "field_enclosure",
        "far_k = greater_lanes(far_k, abs(far[0] - near[0] - fit[2]))",
        "pass",
        "field_faults(0)",
    ),
    "the change of a Jacobian within a field cell": (
        "survey",
        "low - abs(per_mm3) * change",
        "low",
        "hidden_fold_faults()",
    ),
    "the slant of a parallelepiped that is made a box": (
        "squaring",
        "work.residual_mm[axis] += unpaired_mm",
        "pass",
        "slanted(0, False)",
    ),
    "the volume that a spline's patch sweeps": (
        "spline_surfaces",
        "margin_mm, 0.0, swept_mm3",
        "margin_mm, 0.0, 0.0",
        "parabola_faults()",
    ),
}
FAULTS_IN = """
import numpy as np
np.seterr(all="ignore")

def faults_in(case):
    for name in [name for name in sys.modules if name.startswith(("comerc.overlaps", "overlaps"))]:
        del sys.modules[name]
    del sys.modules["comerc"].overlaps
    scenes = importlib.import_module("overlaps.scenes")
    if "_faults(" in case:
        modules = map(importlib.import_module, ("overlaps.chain_scenes", "overlaps.chain_twin"))
        return eval(case, {name: item for each in modules for name, item in vars(each).items()})
    scene, *goals = eval(f"[{case}]", vars(scenes))
    overlaps = scene.overlaps()
    for goal in goals:
        scenes.refined(overlaps, goal)
    return scenes.faults(scene, overlaps)
"""


def test_each_term_is_needed_and_uncompiled_kernels_hold_too(tmp_path):
    assert_each_is_caught(OMISSIONS, "comerc.overlaps", FAULTS_IN, tmp_path)
