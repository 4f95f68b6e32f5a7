"""The share of a structure that a deformation turns inside out."""

import numpy as np
import pytest

import comerc
from formats import builders as b

# From x = -4 to -2 mm the map runs backwards: a seventh of the box.
FOLD = b.image(lambda p: np.where(p[..., :1] == -4, (2.5, 0, 0), 0.0))


@pytest.mark.parametrize(
    ("direction", "drawn", "state", "expected"),
    [
        ("push", "masks", "after", 1 / 7),
        ("pull", "masks", "after", 1 / 7),
        ("pull", "target_masks", "target", 1 / 7),
        ("push", "target_masks", "target", None),
    ],
)
def test_the_inverted_share_is_where_the_jacobian_is_negative(
    tmp_path, direction, drawn, state, expected
):
    result = comerc.remap(
        b.image(b.ramp),
        uniform_density_g_cm3=1,
        prescription_gy=30,
        target=b.image(0.0),
        method="geometric",
        max_folded_percent=50,
        **{direction: FOLD, drawn: {"Box": b.image(1.0)}},
    )
    (box,) = result.save(tmp_path / "out", report=False)["dosimetry"]["structures"]
    shares = box["states"][state]
    assert shares["inverted_share"] == (expected and pytest.approx(expected, abs=0.005))
    assert shares["folded_share"] >= 1 / 7
