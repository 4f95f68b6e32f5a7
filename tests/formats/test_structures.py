"""Structure sets and masks, from the file to the volume that each structure holds."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from pydicom import uid

from comerc.case.inputs import read_inputs, read_source
from comerc.case.options import Options
from comerc.case.structures import read_target_structures, with_structures
from comerc.diagnostics import Reader, worded_all
from comerc.errors import InputError
from comerc.formats.sources import read_target
from formats import builders as b

SHIFT = b.image((1.0, 0.0, 0.0))


def inputs_with(**options):
    if "ct" not in options:
        options["uniform_density_g_cm3"] = 1
    given = Options(**{"dose": b.image(10.0), "prescription_gy": 10} | options)
    inputs = with_structures(read_inputs(given, read_source(given)), given)
    return replace(inputs, warnings=tuple(worded_all(inputs.warnings, Reader.COMMAND_LINE)))


@pytest.fixture
def read(tmp_path):
    def read(drawn, syntax=uid.ExplicitVRLittleEndian, **options):
        dataset = b.structure_set(drawn) if isinstance(drawn, dict) else drawn
        return inputs_with(structures=b.save(dataset, tmp_path / "rs", syntax), **options)

    return read


def volumes_mm3(inputs):
    return {one.name: 1000 * one.cloud(30_000).volumes_cm3.sum() for one in inputs.structures}


def near(expected):
    return pytest.approx(expected, rel=0.01)


def contours(dataset, structure=0):
    return dataset.ROIContourSequence[structure].ContourSequence


def circle(radius_mm, z_mm, corners=200):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return np.column_stack(
        [radius_mm * np.cos(angles), radius_mm * np.sin(angles), 0 * angles + z_mm]
    )


def naming_series(dataset, series_uid):
    study = b.item(RTReferencedSeriesSequence=[b.item(SeriesInstanceUID=series_uid)])
    dataset.ReferencedFrameOfReferenceSequence = [b.item(RTReferencedStudySequence=[study])]
    return dataset


BOX = [b.square(5, z) for z in (40, 43, 46)]  # 900 mm3


class TestOnePlane:
    @pytest.mark.parametrize(
        ("squares", "area_mm2", "merged"),
        [
            ([(5, 0), (2, 0)], 84, False),
            ([(5, 0), (4, 0), (2, 0)], 52, False),  # an island in the hole
            ([(5, 0), (2, 3)], 84, False),  # the hole touches the rim
            ([(5, 0), (5, 10)], 200, False),
            ([(5, 0), (5, 5)], 150, True),
            ([(5, 0), (5, 1)], 110, True),
            ([(5, 0), (2, 5)], 108, True),
            ([(5, 0), (5, 0)], 100, True),
            ([(5, 0), (5, 0.004), (5, 0), (2, 0), (2, 0)], 84, True),
            ([(5, 0), (5, 8), (1, -2)], 176, True),
            ([(5, 0), (2, -1), (2, 1)], 76, True),  # two holes overlap
        ],
    )
    def test_only_a_contour_within_another_is_a_hole(self, read, squares, area_mm2, merged):
        polygons = [
            np.roll(b.square(half, z, (x, 0)), index, axis=0)[:: (-1) ** index]
            for z in (40, 43)
            for index, (half, x) in enumerate(squares)
        ]
        inputs = read({"it": polygons})
        assert volumes_mm3(inputs) == near({"it": 6 * area_mm2})
        assert any("overlap or repeat" in line for line in inputs.warnings) == merged
        (structure,) = inputs.structures
        assert structure.contains(structure.cloud(3000).points_lps_mm).all()
        lattice_mm = np.mgrid[-9.95:16:0.1, -6.95:7:0.1, 41:42]
        assert structure.contains(lattice_mm).sum() / 100 == near(area_mm2)

    def test_a_thin_wall_is_no_repeat(self, read):
        inputs = read({"skin": [circle(r, z) for z in (40, 43) for r in (150, 149.5)]})
        area_mm2 = inputs.structures[0].cloud().volumes_cm3.sum() * 1000 / 6
        assert area_mm2 == pytest.approx(np.pi * (150**2 - 149.5**2), rel=0.05)

    def test_exclusive_contours_cancel_where_they_overlap(self, read):
        dataset = b.structure_set({"it": [b.square(5, z, (x, 0)) for z in (0, 3) for x in (0, 5)]})
        for contour in contours(dataset):
            contour.ContourGeometricType = "CLOSEDPLANAR_XOR"
        assert volumes_mm3(read(dataset)) == near({"it": 600})

    @pytest.mark.filterwarnings("ignore:The value for the data element")
    def test_a_contour_too_long_for_its_value_representation(self, read):
        inputs = read({"body": [circle(10, 40, 4000), circle(10, 43)]})
        assert volumes_mm3(inputs) == near({"body": 600 * np.pi})

    @pytest.mark.filterwarnings("ignore:The value length")
    def test_interpolated_contours_count(self, read):
        dataset = b.structure_set({"it": BOX})
        contours(dataset)[1].ContourGeometricType = "INTERPOLATED_PLANAR"
        assert volumes_mm3(read(dataset, uid.ImplicitVRLittleEndian)) == near({"it": 900})


class TestThickness:
    @pytest.mark.parametrize(
        ("planes_mm", "height_mm"),
        [
            ([40], 4),
            ([0, 3, 6], 9),
            ([0, 3, 6, 12, 18], 22.5),
            ([0, 3, 6, 30, 33], 15),
            ([0, 2, 4, 6, 30, 60, 62], 14),
        ],
    )
    def test_without_slices_planes_reach_halfway_and_parts_stay_apart(
        self, read, planes_mm, height_mm
    ):
        assert volumes_mm3(read({"it": [b.square(5, z) for z in planes_mm]})) == near(
            {"it": 100 * height_mm}
        )

    def test_a_structure_of_two_planes_takes_the_spacing_of_its_set(self, read):
        inputs = read({"box": BOX, "nodes": [b.square(5, z) for z in (31, 52)]})
        assert volumes_mm3(inputs) == near({"box": 900, "nodes": 600})

    @pytest.mark.parametrize("planes_mm", [[34, 49], [31, 34, 43, 52], [31, 37, 43, 49], [55]])
    @pytest.mark.parametrize("winding", [1, -1])
    def test_each_contour_stands_for_one_slice_of_its_ct(self, read, tmp_path, planes_mm, winding):
        drawn = {"it": [b.square(5, z)[::winding] for z in planes_mm]}
        inputs = read(drawn, ct=b.ct_series(tmp_path / "ct"))
        assert volumes_mm3(inputs) == near({"it": 300 * len(planes_mm)})
        assert inputs.structures[0].box_lps_mm[2] == near([planes_mm[0] - 1.5, planes_mm[-1] + 1.5])
        assert any("without a contour" in one for one in inputs.warnings) == (len(planes_mm) > 1)

    def test_slices_of_two_thicknesses(self, read, tmp_path):
        ct = b.ct_series(tmp_path / "ct", [30, 35, 40, 42, 44, 46, 48])
        inputs = read({"it": [b.square(5, z) for z in (40, 46)]}, ct=ct)
        assert volumes_mm3(inputs) == near({"it": 100 * (3.5 + 2)})

    def test_a_ct_that_was_resampled_more_finely_does_not_thin_them(self, read):
        ct = b.image(0.0, size=(7, 6, 24), spacing=(2, 3, 1), origin=(-10, 20, 32))
        assert volumes_mm3(read({"box": BOX}, ct=ct)) == near({"box": 900})

    def test_a_stated_thickness_and_offset_are_used(self, read):
        dataset = b.structure_set({"it": BOX})
        for contour in contours(dataset):
            contour.ContourSlabThickness, contour.ContourOffsetVector = 2, [0, 0, 1]
        inputs = read(dataset)
        assert volumes_mm3(inputs) == near({"it": 600})
        assert inputs.structures[0].box_lps_mm[2] == near([40, 48])

    def test_oblique_contours(self, read):
        tilt = b.rotation((1, 0.3, 0), 50)
        (structure,) = read(
            {"it": [np.array(b.square(5, z)) @ tilt.T for z in (0, 3, 6)]}
        ).structures
        points, volumes = structure.cloud()
        assert volumes.sum() == pytest.approx(0.9, rel=2e-3)
        np.testing.assert_allclose(points.mean(axis=1), tilt @ (-4, 27.5, 3), atol=0.02)
        probes_mm = tilt @ np.transpose([(-4, 27.5, 7.4), (-4, 27.5, 7.6), (1.1, 27.5, 3)])
        assert structure.contains(probes_mm).tolist() == [1, 0, 0]


SPOILERS = {
    "empty": lambda item: setattr(item, "ContourSequence", []),
    "only points": lambda item: setattr(
        item, "ContourSequence", [b.item(ContourGeometricType="POINT", ContourData=[1, 2, 3])]
    ),
    "are empty": lambda item: setattr(
        item,
        "ContourSequence",
        [b.item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=0, ContourData=None)],
    ),
    "three numbers": lambda item: setattr(item.ContourSequence[1], "NumberOfContourPoints", 5),
    "no length": lambda item: setattr(item.ContourSequence[1], "ContourData", ["1e30"] * 12),
    "not known": lambda item: setattr(item.ContourSequence[1], "ContourGeometricType", "SPLINE"),
    "parallel planes": lambda item: setattr(
        item.ContourSequence[1], "ContourData", [0, 0, 0, 3, 0, 3, 0, 3, 0]
    ),
}


class TestOneBadStructure:
    @pytest.mark.parametrize("words", SPOILERS)
    def test_it_is_named_and_the_others_are_kept(self, read, words):
        dataset = b.structure_set({"bad": BOX, "good": BOX})
        SPOILERS[words](dataset.ROIContourSequence[0])
        inputs = read(dataset)
        assert volumes_mm3(inputs) == near({"good": 900})
        (warning,) = inputs.warnings
        assert "'bad'" in warning and words in warning

    @pytest.mark.parametrize(
        ("spoiler", "words"), [("empty", "no closed"), ("not known", "SPLINE")]
    )
    def test_with_no_other_the_set_is_refused(self, read, spoiler, words):
        dataset = b.structure_set({"bad": BOX})
        SPOILERS[spoiler](dataset.ROIContourSequence[0])
        with pytest.raises(InputError, match=words):
            read(dataset)

    def test_one_in_another_frame(self, read, tmp_path):
        dataset = b.structure_set({"on the MR": BOX, "good": BOX})
        dataset.StructureSetROISequence[0].ReferencedFrameOfReferenceUID = b.OTHER_FRAME
        inputs = read(dataset, ct=b.ct_series(tmp_path / "ct"))
        assert list(volumes_mm3(inputs)) == ["good"]
        assert "'on the MR', whose frame" in inputs.warnings[0]

    def test_two_with_one_number(self, read):
        dataset = b.structure_set({"good": BOX, "this": BOX, "that": BOX})
        dataset.StructureSetROISequence[2].ROINumber = 2
        del dataset.ROIContourSequence[2]
        inputs = read(dataset)
        assert list(volumes_mm3(inputs)) == ["good"]
        assert ["ROINumber" in line for line in inputs.warnings] == [True, True]

    def test_equal_names_are_told_apart(self, read):
        inputs = read({"PTV": BOX, "PTV (2)": BOX}, masks={"PTV": b.image(1.0)})
        assert list(volumes_mm3(inputs)) == ["PTV", "PTV (2)", "PTV (3)"]
        assert "'PTV (3)'" in inputs.warnings[0]

    def test_a_set_that_was_cut_short_is_refused(self, tmp_path):
        dataset = b.structure_set({name: [b.square(5, z) for z in range(9)] for name in "ab"})
        content = b.save(dataset, tmp_path / "rs").read_bytes()
        for lost in range(1, 2000, 13):
            (tmp_path / "rs").write_bytes(content[:-lost])
            with pytest.raises(InputError, match="cut short"):
                inputs_with(structures=tmp_path / "rs")


@pytest.mark.parametrize("kind", ["REL_MASS_DENSITY", "REL_ELEC_DENSITY", "REL_STOP_RATIO"])
def test_a_density_override_is_named(read, kind):
    dataset = b.structure_set({"GTV": BOX, "contrast": BOX})
    stated = [b.item(ROIPhysicalProperty=kind, ROIPhysicalPropertyValue="1.05")]
    dataset.RTROIObservationsSequence = [
        b.item(ReferencedROINumber=1, RTROIInterpretedType="GTV"),
        b.item(ReferencedROINumber=2, ROIPhysicalPropertiesSequence=stated),
    ]
    (warning,) = read(dataset).warnings
    assert f"overrides the density of 'contrast' ({kind} 1.05), and no" in warning


class TestWhichAnatomy:
    @pytest.mark.parametrize(
        ("target_frame", "frame", "series", "on_target", "doubt"),
        [
            (b.OTHER_FRAME, b.FRAME, None, False, None),
            (b.OTHER_FRAME, b.OTHER_FRAME, None, True, None),
            (b.FRAME, b.FRAME, "1.1", False, None),
            (b.FRAME, b.FRAME, "1.2", True, None),
            (b.FRAME, b.FRAME, "1.3", False, "a series that was not given"),
            (b.FRAME, b.FRAME, None, False, "fits the target too"),
        ],
    )
    def test_by_frame_and_series(
        self, read, tmp_path, target_frame, frame, series, on_target, doubt
    ):
        dataset = b.structure_set({"it": BOX}, frame)
        inputs = read(
            naming_series(dataset, series) if series else dataset,
            ct=b.ct_series(tmp_path / "ct", series="1.1"),
            target=b.ct_series(tmp_path / "target", series="1.2", FrameOfReferenceUID=target_frame),
            push=SHIFT,
        )
        assert inputs.structures[0].on_target == on_target
        assert [doubt in line for line in inputs.warnings] == [True] * bool(doubt)

    def test_a_target_without_a_frame_does_not_adopt_a_foreign_set(self, read, tmp_path):
        dataset, ct = b.structure_set({"it": BOX}, b.OTHER_FRAME), b.ct_series(tmp_path / "ct")
        with pytest.raises(InputError, match="frame of reference"):
            read(dataset, ct=ct, target=b.image(0.0), push=SHIFT)

    def test_masks_are_on_the_anatomy_of_their_option(self):
        inputs = inputs_with(masks={"a": b.image(1.0)}, target_masks={"b": b.image(1.0)})
        assert [one.on_target for one in inputs.structures] == [False, True]
        assert {"mask_1", "target_mask_1"} <= set(inputs.provenance)

    def test_those_of_a_sum_are_all_on_its_target(self, tmp_path):
        target, masks = read_target(b.ct_series(tmp_path / "ct")), {"m": b.image(1.0)}
        own = b.save(b.structure_set({"it": BOX}), tmp_path / "own")
        found = read_target_structures(target, structures=own, masks=masks)
        assert [one.on_target for one in found.structures] == [True, True]
        foreign = b.save(b.structure_set({"it": BOX}, b.OTHER_FRAME), tmp_path / "foreign")
        with pytest.raises(InputError, match="drawn on the target"):
            read_target_structures(target, structures=foreign, masks={})


def voxels(source, name="m"):
    inputs = inputs_with(masks={name: source})
    return {name: round(mm3 / 24) for name, mm3 in volumes_mm3(inputs).items()}, inputs.warnings


def halves(left, right):
    return b.image(lambda p: np.where(p[..., 0] < -5, left, right))


def slicer_file(path, layers_kji, keys):
    """Written from Slicer's description of the format: the layer is the fastest axis."""
    header = [
        "NRRD0004",
        "type: unsigned char",
        "dimension: 4",
        "space: left-posterior-superior",
        f"sizes: {len(layers_kji)} 7 6 5",
        "space directions: none (2,0,0) (0,3,0) (0,0,4)",
        "kinds: list domain domain domain",
        "encoding: raw",
        "space origin: (-10,20,35)",
        *(f"Segment{key}:={value}" for key, value in keys.items()),
    ]
    values = np.stack(layers_kji, axis=-1).astype(np.uint8)
    path.write_bytes("\n".join([*header, "", ""]).encode() + values.tobytes())
    return path


class TestMasks:
    @pytest.mark.parametrize(
        ("left", "right", "expected"),
        [(255, 0, {"m": 90}), (1, 0.5, {"m": 150}), (1, 2, {"m 1": 90, "m 2": 120})],
    )
    def test_binary_fractional_and_labelled(self, left, right, expected):
        assert voxels(halves(left, right)) == (expected, ())

    def test_a_turned_mask_holds_its_own_voxels_and_no_others(self):
        turn, shares = b.rotation((1, 2, 3), 100), np.zeros((5, 6, 7))
        shares[1:4, 2:5, 3:] = np.random.default_rng(1).random((3, 3, 4))
        (mask,) = inputs_with(masks={"m": b.image(lambda _: shares, direction=turn)}).structures
        centres_mm = np.moveaxis(b.centres(direction=turn), -1, 0)
        assert np.array_equal(mask.contains(centres_mm), shares)
        points_mm, (lower_mm, upper_mm) = mask.cloud(999).points_lps_mm, mask.box_lps_mm.T
        assert mask.contains(points_mm).all() and not mask.contains(points_mm + 99).any()
        assert ((lower_mm <= points_mm.T) & (upper_mm >= points_mm.T)).all()

    @pytest.mark.parametrize(
        ("values", "words"),
        [
            (0.0, "empty"),
            (b.ramp, "not a mask"),
            (lambda _: np.arange(46, 256).reshape(5, 6, 7), "not a mask"),
        ],
    )
    def test_what_is_no_mask_is_refused(self, values, words):
        with pytest.raises(InputError, match=words):
            voxels(b.image(values))

    def test_slicers_layers_keep_their_names(self, tmp_path):
        x = b.centres()[..., 0]
        segments = [("Rückenmark", 0, 1), ("right", 0, 2), ("across", 1, 1), ("unused", 1, 2)]
        keys = {
            f"{number}_{key}": value
            for number, segment in enumerate(segments)
            for key, value in zip(("Name", "Layer", "LabelValue"), segment, strict=True)
        }
        path = slicer_file(tmp_path / "m.seg.nrrd", [1 + (x > -5), abs(x + 5) < 2], keys)
        found, (warning,) = voxels(path)
        assert found == {"Rückenmark": 90, "right": 120, "across": 60}
        assert "'unused'" in warning

    def test_an_older_slicer_file_has_a_layer_for_each_segment(self, tmp_path):
        x, keys = b.centres()[..., 0], {f"{n}_Name": name for n, name in enumerate("abc")}
        path = slicer_file(tmp_path / "m.seg.nrrd", [x < -9, x < -7, x < -5], keys)
        assert voxels(path) == ({"a": 30, "b": 60, "c": 90}, ())

    def test_a_whole_body_map_takes_the_names_in_its_header(self, tmp_path):
        labels = (np.arange(210).reshape(7, 6, 5) % 118).astype(np.uint8)
        table = "".join(
            f'<Label Key="{n}" Red="1"><![CDATA[rib <{n}>]]></Label>' for n in range(118)
        )
        image = nibabel.Nifti1Image(labels, np.diag([2.0, 3, 4, 1]))
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, table.encode()))
        nibabel.save(image, tmp_path / "m.nii.gz")
        expected = {f"rib <{n}>": 1 + (n < 92) for n in range(1, 118)}
        assert voxels(tmp_path / "m.nii.gz") == (expected, ())

    def test_a_folder_of_masks_of_which_some_are_empty(self, tmp_path):
        for name, image in (
            ("liver", halves(1, 0)),
            ("brain", halves(0, 0)),
            ("rib", halves(0, 1)),
        ):
            b.write(image, tmp_path / f"{name}.nii.gz")
        found, (warning,) = voxels(tmp_path)
        assert found == {"liver": 90, "rib": 120}
        assert "'brain'" in warning


def test_an_open_contour_among_closed_ones_is_named(read):
    dataset = b.structure_set({"Cord": BOX, "Whole": BOX})
    contours(dataset)[-1].ContourGeometricType = "OPEN_PLANAR"
    inputs = read(dataset)
    assert volumes_mm3(inputs) == near({"Cord": 600, "Whole": 900})
    assert any("of 'Cord' are open lines" in one for one in inputs.warnings)


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ((0, 0, 1 + 1e-7), [1440]),
        ((-1e-5, 1.00002, 2.99997), [1440, 1440]),
        ((0, 0.5, 1 + 1e-7), [2160]),
    ],
)
def test_a_mask_that_rounding_has_put_slightly_off_is_read(levels, expected):
    mask = b.image(lambda p: np.array(levels)[np.digitize(p[..., 0], (-5, -1))])
    assert list(volumes_mm3(inputs_with(masks={"m": mask})).values()) == near(expected)


def test_one_bad_file_in_a_folder_of_masks_is_left_out(tmp_path):
    b.write(b.image(b.ramp), tmp_path / "dose.mha")
    with pytest.raises(InputError, match="not a mask"):
        inputs_with(masks={"all": tmp_path})
    b.write(b.image(1.0), tmp_path / "body.mha")
    (tmp_path / "cut.nii").write_bytes(b"x")
    inputs = inputs_with(masks={"all": tmp_path})
    assert volumes_mm3(inputs) == near({"body": 5040})
    said = " ".join(inputs.warnings)
    assert ("dose.mha" in said, "cut.nii" in said, str(tmp_path) in said) == (True, True, False)


def test_a_mask_with_the_grid_of_the_target_alone_is_doubted():
    other = b.image(1.0, size=(6, 6, 5))

    def doubted(**options):
        return "--target-mask" in " ".join(inputs_with(push=SHIFT, **options).warnings)

    assert doubted(target=other, masks={"m": other})
    assert not doubted(target=other, target_masks={"m": other})
    assert not doubted(target=b.image(0.0), masks={"m": b.image(1.0)})


def test_slicers_colours_are_kept(tmp_path):
    keys = {"0_Name": "a", "0_Color": "1 0.5 0", "1_Name": "b", "1_Color": "red"}
    path = slicer_file(tmp_path / "m.seg.nrrd", [np.ones(b.SIZE[::-1])] * 2, keys)
    assert [mask.colour for mask in inputs_with(masks={"m": path}).structures] == ["#ff8000", None]
