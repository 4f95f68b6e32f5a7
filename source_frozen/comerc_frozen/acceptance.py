"""The automatic checks on a generated case (sections 2.4 and S4).

They look at finite lattices, so they do not prove that a deformation never folds. None of them
looks at an estimate or an error.
"""

import numpy as np

from comerc_frozen.counting import Deformation
from comerc_frozen.deformations import Chain
from comerc_frozen.grid import Grid
from comerc_frozen.protocol import ACCEPTANCE
from comerc_frozen.stable import Floats, rounded
from comerc_frozen.transport import Problem

_DIFFERENCE_STEP_MM = 1e-3


class GenerationError(RuntimeError):
    """A case could not be generated. It is never replaced by another."""


def lattice_mm(grid: Grid, points_per_axis: int) -> Floats:
    """Evenly spaced points over the grid's whole box, faces included; shape (3, n)."""
    lines = (np.linspace(a.edges_mm[0], a.edges_mm[-1], points_per_axis) for a in grid.axes)
    return np.array(np.meshgrid(*lines, indexing="ij")).reshape(3, -1)


def jacobians(deformation: Deformation, points_mm: Floats) -> Floats:
    """The Jacobian determinant at each point, by central differences."""
    (a, b, c), (d, e, f), (g, h, i) = (
        (deformation(points_mm + step_mm) - deformation(points_mm - step_mm))
        / (2.0 * _DIFFERENCE_STEP_MM)
        for step_mm in _DIFFERENCE_STEP_MM * np.eye(3)[:, :, None]
    )
    determinants: Floats = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return determinants


def least_jacobian(deformation: Deformation, grid: Grid, points_per_axis: int) -> float:
    """The least determinant on a lattice over the grid, rounded."""
    return rounded(jacobians(deformation, lattice_mm(grid, points_per_axis)).min())


def check_prepared(problem: Problem, chain: Chain) -> float:
    """Make the five checks on a prepared case; return the denser lattice's least Jacobian."""
    points_mm = lattice_mm(problem.source, ACCEPTANCE.check_lattice)
    images_mm = chain(points_mm)
    if not (np.isfinite(problem.quantities).all() and np.isfinite(images_mm).all()):
        raise GenerationError("finite-value check: a field or a deformed point is not finite")

    if (problem.target.locate(images_mm) == problem.target.size).any():
        raise GenerationError("mapping-domain check: the source's box leaves the target grid")

    # The body, with a free target cell all round for the gradients, and both structures in it.
    lower_mm, widths_mm = problem.source.boxes_mm(problem.cells)
    unit_corners = np.indices((2, 2, 2)).reshape(3, 8, 1)
    corners_mm = chain((lower_mm[:, None] + unit_corners * widths_mm[:, None]).reshape(3, -1))
    for axis, positions_mm in zip(problem.target.axes, corners_mm, strict=True):
        if positions_mm.min() < axis.edges_mm[1] or positions_mm.max() >= axis.edges_mm[-2]:
            raise GenerationError("containment check: the body reaches the target grid's rim")
    if not (problem.totals > 0).all():
        raise GenerationError("containment check: the body holds no dose, or lacks a structure")

    jacobian = least_jacobian(chain, problem.source, ACCEPTANCE.check_lattice)
    if not jacobian > 0:
        raise GenerationError(f"Jacobian check: the determinant falls to {jacobian}")

    residual_mm = np.linalg.norm(chain.inverse(images_mm) - points_mm, axis=0).max()
    if not residual_mm <= ACCEPTANCE.inverse_tolerance_mm:
        raise GenerationError(f"inverse-consistency check: a point returns {residual_mm} mm away")
    return jacobian
