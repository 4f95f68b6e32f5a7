"""Structures from images: masks, label maps, Slicer's segmentations, and folders of masks."""

import html
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from comerc.errors import InputError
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
    """What one ``--mask`` holds."""

    masks: list[Mask]
    empty: list[str]  # the names of those that hold no voxel
    provenance: Provenance
    warnings: tuple[str, ...]


def read_segmentation(source: ImageSource, name: str) -> Segmentation:
    """The structures of an image, or of each image in a folder. A file's own names go first."""
    path = sources.existing(source) if isinstance(source, str | os.PathLike) else None
    if path and path.is_dir():
        return _read_folder(path)
    layers = _layers(source, path)
    provenance, header = layers[0].provenance, layers[0].header
    names = _segment_names(provenance.name, header, len(layers)) or _label_table(header)
    masks, found = [], set()
    for number, layer in enumerate(layers):
        for label, mask in _masks_in(layer, named=bool(names)):
            found.add((number, label))
            in_layer = f" layer {number + 1}" if len(layers) > 1 else ""
            own = names.get((number, label)) or f"{name}{in_layer} {label:g}"
            masks.append(replace(mask, name=own))
    empty = [one for key, one in names.items() if key not in found]
    chosen_by_user = path is not None and not path.name.startswith(name)
    if len(masks) == 1 and not empty and (chosen_by_user or not names):
        masks = [replace(masks[0], name=name)]
    return Segmentation(
        masks=masks,
        empty=empty or [name] * (not masks),
        provenance=provenance,
        warnings=layers[0].warnings,
    )


def _layers(source: ImageSource, path: Path | None) -> list[Volume]:
    """Only a file that names its segments may have several: another could be a field."""
    if path and format_of(path) == "nrrd":
        image = read_components(path, "nrrd", limit=MAX_IMAGE_VOXELS)
        if len(image.values) == 1 or any(map(_SEGMENT_NAME.fullmatch, image.header)):
            return [replace(image, values=values) for values in image.values]
    return [sources.read_scalar_image(source, "mask")]


def _read_folder(folder: Path) -> Segmentation:
    with reading(folder, "a folder"):
        paths = [path for path in sorted(folder.rglob("*")) if not path.name.startswith(".")]
        paths = [path for path in paths if path.is_file() and format_of(path)]
    if not 0 < len(paths) <= MAX_LABELS:
        raise InputError(
            f"{folder}: {len(paths)} files in it are MHA, NRRD or NIfTI images. Give a "
            f"folder of 1 to {MAX_LABELS} masks, or an RT Structure Set with --structures."
        )
    each, faults = [], {}
    for path in paths:
        try:
            each.append(read_segmentation(path, re.sub(r"\.\w+(\.gz)?$", "", path.name)))
        except InputError as error:
            faults[path] = error
    if not each:
        raise faults[paths[0]]
    left_out = (
        f"Left out of the masks: {str(error).replace(str(path), path.name)}"
        for path, error in faults.items()
    )
    files = [path for one in each for path in one.provenance.files]
    return Segmentation(
        masks=[mask for one in each for mask in one.masks],
        empty=[name for one in each for name in one.empty],
        provenance=provenance_of(folder, files),
        warnings=(*(warning for one in each for warning in one.warnings), *left_out),
    )


def _segment_names(file: str, keys: Mapping[str, str], layers: int) -> dict[tuple[int, float], str]:
    """Slicer's names by layer and label. Before version 4.11, each segment had its own layer."""
    names = {}
    for key, name in keys.items():
        if match := _SEGMENT_NAME.fullmatch(key):
            try:
                layer = int(keys.get(match[1] + "Layer", match[2] if layers > 1 else 0))
                label = float(keys.get(match[1] + "LabelValue", 1))
            except ValueError:
                raise InputError(
                    f"{file}: the Layer or LabelValue of the segment {name!r} is not a number. "
                    "Save the segmentation again."
                ) from None
            names[layer, label] = name.strip() or match[1].rstrip("_")
    return names


def _label_table(header: Mapping[str, str]) -> dict[tuple[int, float], str]:
    """The names that TotalSegmentator and Connectome Workbench put in a NIfTI extension."""
    return {
        (0, float(key)): literal or html.unescape(escaped).strip()
        for key, literal, escaped in _LABEL.findall("".join(header.values()))
        if int(key)
    }


def _rounded(image: Volume) -> Volume | None:
    """Labels or shares that only a file's scale factor, or resampling, has put slightly off."""
    values = image.values
    if values.dtype.kind != "f" or values.min() < -_ROUNDING:
        return None
    if np.abs(values - (nearest := np.rint(values))).max() <= _ROUNDING:
        return replace(image, values=nearest)
    return replace(image, values=values.clip(0, 1)) if values.max() <= 1 + _ROUNDING else None


def _masks_in(image: Volume, *, named: bool) -> Iterator[tuple[float, Mask]]:
    """One for a binary or fractional mask, and one a label for a label map. None has a name yet."""
    labels = np.unique(image.values[image.values != 0]).astype(np.float64)
    if not labels.size:
        return
    if labels[0] > 0 and labels[-1] <= 1:
        shares = image.values != 0 if labels[0] == 1 else image.values
        yield 1.0, Mask.cropped("", image.geometry, shares)
        return
    whole = 0 < labels[0] <= labels[-1] < np.inf and (labels == np.round(labels)).all()
    shades = labels.size > _FEW_LABELS and labels[-1] == 255 and not named  # a soft mask in bytes
    if not whole and (rounded := _rounded(image)):
        yield from _masks_in(rounded, named=named)
        return
    if not whole or shades or labels.size > MAX_LABELS:
        raise InputError(
            f"{image.name}: its {labels.size:,} values, from {labels[0]:g} to {labels[-1]:g}, are "
            f"not a mask. Give shares from 0 to 1, or up to {MAX_LABELS} whole labels."
        )
    # A plane at a time, so that a whole-body map is read once and not once a label.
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
        first = tuple(int(one[0]) for one in ends)
        yield float(label), Mask(name="", geometry=image.geometry, first=first, shares=inside)
