"""A plain twin of the first pass, written from docs/geometric.md, against the kernels."""

from itertools import permutations

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from comerc.space.displacement import apply_affine
from comerc.space.geometry import homogeneous
from overlaps.scenes import boxes_mm, common_volume, entries, sheared, tilted, worst_gy

CUBE = np.array([[-1.0, 1.0]] * 3)


def displacements_mm(field, stations):
    nodes = np.array(np.meshgrid(*stations, indexing="ij"))
    return np.array(
        [map_coordinates(part, nodes, order=1, mode="nearest") for part in field.displacement_mm]
    )


def linearised(field, box_mm):
    """Lemma 1: c, A, the residual's bound and its slopes'."""
    middle_mm, half_mm = box_mm.mean(axis=1), np.ptp(box_mm, axis=1) / 2
    centre, into_nodes = apply_affine(field.to_node, middle_mm), field.to_node[:3, :3] * half_mm
    radius = np.abs(into_nodes).sum(axis=1) - 1e-9
    stations = [
        np.unique([low, high, *(n for n in range(count) if low < n < high)])
        for low, high, count in zip(
            centre - radius, centre + radius, field.displacement_mm.shape[1:], strict=True
        )
    ]
    nodes = np.array(np.meshgrid(*stations, indexing="ij"))
    u = displacements_mm(field, stations)
    corners = u[np.ix_(range(3), *[[0, -1]] * 3)]
    gradient = np.transpose(
        [np.diff(corners, axis=a + 1).mean(axis=(1, 2, 3)) for a in range(3)]
    ) / (2 * radius)
    rest = u - np.tensordot(gradient, nodes - centre[:, None, None, None], 1)
    slopes = [
        np.abs(
            np.moveaxis(np.diff(u, axis=a + 1), a + 1, -1) / np.diff(stations[a])
            - gradient[:, a, None, None, None]
        ).max(axis=(1, 2, 3))
        for a in range(3)
    ]
    low, high = rest.min(axis=(1, 2, 3)), rest.max(axis=(1, 2, 3))
    return (
        apply_affine(field.base, middle_mm) + (low + high) / 2,
        field.base[:3, :3] * half_mm + gradient @ into_nodes,
        (high - low) / 2,
        np.transpose(slopes) @ np.abs(into_nodes),
    )


def swept_mm3(linear, residual, slopes, k):
    p, q = (k + 1) % 3, (k + 2) % 3

    def permanents(m):
        return np.roll(m[:, p], -1) * np.roll(m[:, q], -2) + np.roll(m[:, p], -2) * np.roll(
            m[:, q], -1
        )

    wider = permanents(np.abs(linear) + slopes) - permanents(np.abs(linear))
    return 4 * residual @ (np.abs(np.cross(linear[:, p], linear[:, q])) + wider)


def twin_entry(enclosure, cell_mm, pulls):
    """Lemmas 5 to 9: one cell's share or preimage volume, and its error."""
    centre, linear, residual, slopes = enclosure
    paired = max(permutations(range(3)), key=lambda p: np.abs(linear[range(3), p]).prod())
    own, extent = np.abs(linear[range(3), paired]), np.abs(linear).sum(axis=1) + residual
    planes = cell_mm - centre[:, None]
    planes = (
        np.where(np.abs(planes) > extent[:, None], np.copysign(np.inf, planes), planes)
        / own[:, None]
    )
    margin = extent / own - 1

    def within(low, high):
        return (np.clip(high, -1, 1) - np.clip(low, -1, 1)) / 2

    start, end = planes[:, 0] - margin, planes[:, 1] + margin
    spans = within(start, end)
    if pulls:
        faces = sum((start <= side) & (side <= end) for side in (-1, 1))
        bands = faces * [swept_mm3(linear, residual, slopes, k) for k in paired]
    else:
        bands = sum(
            np.minimum(within(at - margin, at + margin), residual / own / 2) for at in planes.T
        )
        bands = np.minimum(bands, spans)
    error = sum(bands[a] * np.delete(spans, a).prod() for a in range(3)) * (spans.prod() > 0)
    share = common_volume(homogeneous(linear, centre), CUBE, cell_mm) / 8
    return share * (8 * abs(np.linalg.det(linear)) if pulls else 1), error


@pytest.mark.parametrize("pulls", [False, True], ids=["push", "pull"])
@pytest.mark.parametrize("make", [sheared, tilted])
def test_shares_and_errors(make, pulls):
    scene = make(1, pulls, rough=0.08, **({"fine": 2} if make is sheared else {"power": 12}))
    sources, targets, shares, errors = entries(scene.overlaps())
    inside = np.flatnonzero((sources >= 0) & (targets >= 0) & (errors > 1e-6))
    assert inside.size > 10
    for entry in inside[:40]:
        boxes = boxes_mm(scene.source)[sources[entry]], boxes_mm(scene.target)[targets[entry]]
        box_mm, cell_mm = boxes[::-1] if pulls else boxes
        share, error = twin_entry(linearised(scene.mapping, box_mm), cell_mm, pulls)
        assert shares[entry] == pytest.approx(share, abs=1e-6)
        assert errors[entry] == pytest.approx(error, rel=1e-4, abs=1e-6)


def test_the_bound_is_about_the_worst_that_the_errors_allow():
    scene = sheared(2, False, rough=0.1, fine=2)
    overlaps = scene.overlaps()
    worst, bound_gy = worst_gy(scene, overlaps), overlaps.target.crop(overlaps.estimate().bound_gy)
    assert (worst <= bound_gy + 1e-12).all()
    assert np.median(worst[worst > 0.1] / bound_gy[worst > 0.1]) > 0.9
