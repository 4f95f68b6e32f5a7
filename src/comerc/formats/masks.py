"""Structures from images: masks, label maps, Slicer's segmentations, and folders of masks."""

import html
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import InputError, refusal
from comerc.formats import sources
from comerc.formats.images import format_of, read_components
from comerc.formats.reading import MAX_IMAGE_VOXELS, provenance_of, reading
from comerc.formats.sources import ImageSource
from comerc.space.structures import Mask
from comerc.space.volume import Provenance, Volume

MAX_LABELS = 500
_FEW_LABELS = 64
_ROUNDING = 0.01
_SEGMENT_NAME = re.compile(r"(Segment(\d+)_)Name")
_LABEL = re.compile(r'<Label\s[^<>]*?Key="(\d+)"[^<>]*>\s*(?:<!\[CDATA\[(.*?)\]\]>|([^<]*))')


@dataclass(frozen=True, kw_only=True, eq=False)
class Segmentation:
    """The structures that one mask image, or one folder of them, holds."""

    masks: list[Mask]
    empty: list[str]  # the names of those that hold no voxel
    provenance: Provenance
    warnings: tuple[Diagnostic, ...]
    approximations: tuple[Diagnostic, ...]


def read_segmentation(source: ImageSource, name: str) -> Segmentation:
    """Return the structures of an image, or of each image in a folder.

    Several structures keep the names that their file gives them. Otherwise ``name`` is used, with
    the label's number if there are several.
    """
    path = sources.existing(source) if isinstance(source, str | os.PathLike) else None
    if path and path.is_dir():
        return _read_folder(path)
    layers = _layers(source, path)
    provenance = layers[0].provenance
    header = layers[0].header
    names = _segment_names(provenance.name, header, len(layers)) or _label_table(header)
    colours = _segment_colours(header)
    masks = []
    found = set()
    rounding = 0.0
    for number, stored_layer in enumerate(layers):
        layer = _rounded(stored_layer)
        if layer is not stored_layer:
            rounding = max(rounding, float(np.abs(layer.values - stored_layer.values).max()))
        for label, mask in _masks_in(layer, named=bool(names)):
            found.add((number, label))
            in_layer = f" layer {number + 1}" if len(layers) > 1 else ""
            own_name = names.get((number, label)) or f"{name}{in_layer} {label:g}"
            masks.append(replace(mask, name=own_name, colour=colours.get(own_name)))
    empty = [segment for key, segment in names.items() if key not in found]
    chosen_by_user = path is not None and not path.name.startswith(name)
    if len(masks) == 1 and not empty and (chosen_by_user or not names):
        masks = [replace(masks[0], name=name)]
    if not masks and not empty:
        empty = [name]
    approximations = layers[0].geometry.approximations_of("a mask")
    if rounding:
        approximations.append(
            Diagnostic.of(
                "mask_rounded", "A mask's values were rounded by up to {by:.1g}.", by=rounding
            )
        )
    return Segmentation(
        masks=masks,
        empty=empty,
        provenance=provenance,
        warnings=layers[0].warnings,
        approximations=tuple(approximations),
    )


def _layers(source: ImageSource, path: Path | None) -> list[Volume]:
    """Return the image's layers. Only a NRRD file that names its segments may have several.

    Any other file with several values in a voxel could be a displacement field.
    """
    if path and format_of(path) == "nrrd":
        image = read_components(path, "nrrd", limit=MAX_IMAGE_VOXELS)
        if len(image.values) == 1 or any(map(_SEGMENT_NAME.fullmatch, image.header)):
            return [replace(image, values=values) for values in image.values]
    return [sources.read_scalar_image(source, "mask")]


def _read_folder(folder: Path) -> Segmentation:
    """Return the structures of every image below a folder, and warn of those that are no masks."""
    with reading(folder, "a folder"):
        paths = [path for path in sorted(folder.rglob("*")) if not path.name.startswith(".")]
        paths = [path for path in paths if path.is_file() and format_of(path)]
    if not 0 < len(paths) <= MAX_LABELS:
        raise refusal(
            "mask_folder_count",
            "{file}: {images} files in it are MHA, NRRD or NIfTI images. Give a folder of 1 to "
            "{limit} masks, or an RT Structure Set with {option.structures}.",
            file=folder,
            images=len(paths),
            limit=MAX_LABELS,
        )
    segmentations = []
    errors = []
    for path in paths:
        try:
            segmentations.append(read_segmentation(path, re.sub(r"\.\w+(\.gz)?$", "", path.name)))
        except InputError as error:
            errors.append(error)
    if not segmentations:
        raise errors[0]
    warnings = [warning for read in segmentations for warning in read.warnings]
    files = [path for read in segmentations for path in read.provenance.files]
    return Segmentation(
        masks=[mask for read in segmentations for mask in read.masks],
        empty=[name for read in segmentations for name in read.empty],
        provenance=provenance_of(folder, files, ordered=True),
        warnings=(*warnings, *map(_left_out, errors)),
        approximations=tuple(found for read in segmentations for found in read.approximations),
    )


def _left_out(error: InputError) -> Diagnostic:
    """Return the warning for an image that was refused. It names the file without its folder."""
    cause = error.diagnostic
    if "file" in cause.facts:
        cause = replace(cause, facts={**cause.facts, "file": Path(cause.facts["file"]).name})
    return Diagnostic.of("mask_left_out", "Left out of the masks: {cause}", cause=cause)


def _segment_names(file: str, keys: Mapping[str, str], layers: int) -> dict[tuple[int, float], str]:
    """Return Slicer's names by layer and label. Before 4.11, each segment had its own layer."""
    names = {}
    for key, name in keys.items():
        if match := _SEGMENT_NAME.fullmatch(key):
            try:
                layer = int(keys.get(match[1] + "Layer", match[2] if layers > 1 else 0))
                label = float(keys.get(match[1] + "LabelValue", 1))
            except ValueError:
                raise refusal(
                    "segment_label_invalid",
                    "{file}: the Layer or LabelValue of the segment {segment!r} is not a number. "
                    "Save the segmentation again.",
                    file=file,
                    segment=name,
                ) from None
            names[layer, label] = name.strip() or match[1].rstrip("_")
    return names


def _segment_colours(keys: Mapping[str, str]) -> dict[str, str]:
    """Return Slicer's colours as ``#rrggbb`` by segment name. It stores three shares of 1."""
    colours = {}
    for key, name in keys.items():
        if match := _SEGMENT_NAME.fullmatch(key):
            with suppress(ValueError, OverflowError):  # a malformed colour is as good as none
                red, green, blue = map(float, keys.get(match[1] + "Color", "").split())
                levels = bytes(round(255 * share) for share in (red, green, blue))
                colours[name.strip()] = "#" + levels.hex()
    return colours


def _label_table(header: Mapping[str, str]) -> dict[tuple[int, float], str]:
    """Return the names that TotalSegmentator and Connectome Workbench put in a NIfTI extension."""
    return {
        (0, float(key)): literal or html.unescape(escaped).strip()
        for key, literal, escaped in _LABEL.findall("".join(header.values()))
        if int(key)
    }


def _rounded(image: Volume) -> Volume:
    """Return the image as whole labels or as shares if it is just off them, or else as it is.

    A file's scale factor, or resampling, puts the values slightly off.
    """
    values = image.values
    if values.dtype.kind != "f":
        return image
    low = values.min()
    high = values.max()
    if not (low >= -_ROUNDING and high < np.inf) or (low >= 0 and high <= 1):
        return image
    nearest = np.rint(values)
    off = np.abs(values - nearest).max()
    if off <= _ROUNDING:
        return replace(image, values=nearest) if off else image
    return replace(image, values=values.clip(0, 1)) if high <= 1 + _ROUNDING else image


def _masks_in(image: Volume, *, named: bool) -> Iterator[tuple[float, Mask]]:
    """Yield each label with its unnamed mask. A binary or fractional mask has the one label 1."""
    labels = np.unique(image.values[image.values != 0]).astype(np.float64)
    if not labels.size:
        return
    if labels[0] > 0 and labels[-1] <= 1:
        shares = image.values != 0 if labels[0] == 1 else image.values
        yield 1.0, Mask.cropped("", image.geometry, shares)
        return
    whole = 0 < labels[0] <= labels[-1] < np.inf and (labels == np.round(labels)).all()
    shades = labels.size > _FEW_LABELS and labels[-1] == 255 and not named  # a soft mask in bytes
    if not whole or shades or labels.size > MAX_LABELS:
        raise refusal(
            "values_not_a_mask",
            "{file}: its {values:,} values, from {low:g} to {high:g}, are not a mask. "
            "Give shares from 0 to 1, or up to {limit} whole labels.",
            file=image.name,
            values=labels.size,
            low=labels[0],
            high=labels[-1],
            limit=MAX_LABELS,
        )
    # Find the indices that each label uses along each axis, a plane at a time, so that a
    # whole-body map is read once and not once for each label.
    shape = image.values.shape
    used = [np.zeros((labels.size + 1, count), dtype=np.bool_) for count in shape]
    for k in range(shape[2]):
        rank = np.searchsorted(labels, image.values[:, :, k], side="right")
        used[0][rank, np.arange(shape[0])[:, None]] = True
        used[1][rank, np.arange(shape[1])] = True
        used[2][rank, k] = True
    for rank_of_label, label in enumerate(labels, 1):
        ends = [np.flatnonzero(along[rank_of_label])[[0, -1]] for along in used]
        inside = image.values[tuple(slice(first, last + 1) for first, last in ends)] == label
        first = tuple(int(start) for start, _ in ends)
        yield float(label), Mask(name="", geometry=image.geometry, first=first, shares=inside)
