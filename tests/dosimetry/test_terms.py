"""Leave one term at a time out of a copy of the DVH kernels, and see that a scene notices."""

from omissions import assert_each_is_caught

STAR = "linear_faults(0, star, 'aligned', voxels=3, slabs=1, corners=4)"
TILTED = "linear_faults(0, speckle, 'tilted', voxels=2, size=1)"
SHEARED = "linear_faults(0, speckle, 'sheared grid', voxels=2, size=1)"
BESIDE_EMPTY = "coarse_faults([0, 0, 60, 60, 0, 0, 0, 0], [(1, 1, 0), (1, 1, 1)], depth=1)"
NARROW = "coarse_faults(with_term(0, 1), narrow_gy=100)"
# Each term: the module, its text with and without the term, and the scene.
OMISSIONS = {
    "xy": ("linear", "abs(xy) + ", "", "coarse_faults(with_term(0, 1))"),
    "xz": ("linear", "abs(xz) + ", "", "coarse_faults(with_term(0, 2))"),
    "yz": ("linear", "abs(yz) + ", "", "coarse_faults(with_term(1, 2))"),
    "xyz": ("linear", " + abs(xyz)", "", "coarse_faults(with_term(0, 1, 2))"),
    "the quotient's remainder": (
        "linear",
        " + quotient_gy",
        "",
        "only_a_quotient([(1, 0, 0), (1, 1, 0)])",
    ),
    "the weights of voxels with mass": ("linear", "c = _divided(c, w)", "pass", BESIDE_EMPTY),
    "a mean's remainder": (
        "levels",
        "curve.remainder_gy_mm3 += curve.remainder_gy * volume_mm3",
        "pass",
        BESIDE_EMPTY,
    ),
    "a bound's double error": (
        "levels",
        "(1 if curve.side == ESTIMATE else 2)",
        "1",
        "coarse_faults(with_term(0, 1))",
    ),
    "a narrow cell's upper bound": ("levels", "1.0 if curve.side == UPPER else 0.0", "0.0", NARROW),
    "a narrow cell's error": ("levels", "max(level.error_gy, range_gy)", "0.0", NARROW),
    "a left wall that gives way": ("solids", "prism.left_side == WALL", "False", STAR),
    "a right wall that gives way": ("solids", "prism.right_side == WALL", "False", STAR),
    "a wedge's rise": ("shares", "max(abs(w), _LEAST_RISE * third, _TINY_GY)", "1e-6", STAR),
    "a tilted prism's faces": ("solids", "if nearest < offset:", "if False:", TILTED),
    "a sheared voxel's volume": (
        "region",
        " / abs(float(np.linalg.det(self.geometry.rotation)))",
        "",
        SHEARED,
    ),
    "a bracket's lower end": ("search", "{LOWER: self.low_gy", "{LOWER: self.high_gy", STAR),
    "a bracket's upper end": ("search", "UPPER: self.high_gy}", "UPPER: self.low_gy}", STAR),
}
FAULTS_IN = """
def faults_in(case):
    for name in [name for name in sys.modules if name.startswith("comerc.dosimetry.exact.")]:
        delattr(sys.modules["comerc.dosimetry.exact"], name.split(".")[-1])
        del sys.modules[name]
    sys.modules.pop("dosimetry.scenes", None)
    return eval(case, vars(importlib.import_module("dosimetry.scenes")))
"""


def test_each_term_is_needed_and_uncompiled_kernels_hold_too(tmp_path):
    assert_each_is_caught(OMISSIONS, "comerc.dosimetry.exact", FAULTS_IN, tmp_path)
