"""A page with the slice viewer: its script, and its scenes packed into limited room."""

import base64
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.resources import files

import numpy as np

from comerc.report.packing import pack
from comerc.report.page import render_page
from comerc.report.pictures import Picture
from comerc.report.scene import (
    FUSION_RGB,
    PLANES,
    UNFUSED_BRIGHTNESS,
    WASH_OPACITY,
    Layer,
    LayerKind,
    Scene,
)
from comerc_frozen.stable import Document

IMAGE_BYTES = 10_000_000  # of all the viewer's images, before base64 adds a third
# These files become one script, in this order.
_SCRIPTS = ("images.js", "planes.js", "viewer.js", "dvh.js")
# The number of steps in which each kind of image is packed.
_BYTE_STEPS = 254
_DOSE_STEPS = 4095
_OUTLINE_STEPS = 16
# Each image's weight when the bytes are divided.
_GREY_WEIGHT = 6.0
_DOSE_WEIGHT = 5.0
_MAP_WEIGHT = 3.0
_WEIGHT_OF_ALL_OUTLINES = 2.0
_WEIGHT_OF_ALL_PARTS = 8.0


def page_with_viewer(template: str, viewer: Callable[[], Document], **values: object) -> str:
    """Fill a template that extends ``dose/page.html``. ``viewer`` gives ``viewer_document``."""
    folder = files("comerc.report") / "templates/dose"
    script = "\n".join((folder / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    return render_page(
        template,
        viewer=viewer,
        planes=PLANES,
        script=script,
        script_sha256=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **values,
    )


def viewer_document(scenes: Sequence[Scene]) -> Document:
    """Return the JSON values that ``viewer.js`` reads."""
    images: list[_PendingImage] = []
    kinds = {layer.kind for scene in scenes for layer in scene.layers}
    document = {
        "planes": [plane._asdict() for plane in PLANES],
        "opacity": WASH_OPACITY,
        "fusion": {"rgb": FUSION_RGB, "unfusedBrightness": UNFUSED_BRIGHTNESS},
        "colours": {kind: kind.colours.ravel().tolist() for kind in sorted(kinds)},
        "scenes": [_scene_document(scene, images) for scene in scenes],
    }
    _pack_all(images)
    return document


@dataclass(frozen=True, kw_only=True, eq=False)
class _PendingImage:
    """A picture that is yet to be packed into its ``document``."""

    picture: Picture
    weight: float
    top: float = 1.0
    steps: int = _BYTE_STEPS
    upwards: bool = False
    document: Document = field(default_factory=dict)


def _pack_all(images: list[_PendingImage]) -> None:
    """Pack the images from the smallest weight up, so that unused bytes go to the larger ones."""
    room_bytes = IMAGE_BYTES
    weights = sum(image.weight for image in images)
    for image in sorted(images, key=lambda image: image.weight):
        packed = pack(
            image.picture.values,
            top=image.top,
            steps=image.steps,
            limit_bytes=int(room_bytes * image.weight / max(weights, image.weight)),
            upwards=image.upwards,
        )
        room_bytes -= len(packed.data)
        weights -= image.weight
        grid = image.picture.grid
        image.document.update(
            shape=packed.shape,
            width=packed.width,
            quantum=packed.quantum,
            data=base64.b64encode(packed.data).decode(),
            lowerMm=grid.lower_mm.round(4).tolist(),
            stepMm=(grid.step_mm * packed.block).round(6).tolist(),
        )


def _scene_document(scene: Scene, images: list[_PendingImage]) -> Document:
    """Return a scene's document, and add its images to the list. They stay empty until packed."""

    def later(image: _PendingImage) -> Document:
        images.append(image)
        return image.document

    grid = scene.grid
    outline_weight = _WEIGHT_OF_ALL_OUTLINES / max(len(scene.outlines), 1)
    return {
        "name": scene.name,
        "lowerMm": grid.lower_mm.tolist(),
        "stepMm": grid.step_mm.tolist(),
        "shape": grid.shape,
        "toLps": grid.rotation.tolist(),
        "grey": later(_PendingImage(picture=scene.grey, weight=_GREY_WEIGHT)),
        "outlines": [
            {
                "name": outline.name,
                "colour": outline.colour,
                "isCarried": outline.is_carried,
                "image": later(
                    _PendingImage(
                        picture=outline.shares, weight=outline_weight, steps=_OUTLINE_STEPS
                    )
                ),
            }
            for outline in scene.outlines
        ],
        "layers": [
            {
                "name": layer.name,
                "kind": layer.kind,
                "isSmooth": layer.kind.is_smooth,
                "unit": layer.unit,
                "top": layer.top,
                "ticks": layer.ticks,
                "part": layer.part,
                "image": later(_layer_image(layer, scene)),
            }
            for layer in scene.layers
        ],
        "places": [
            {
                "key": key,
                "name": place.name,
                "layer": scene.layers.index(place.layer),
                "pointMm": grid.nearest_centre_mm(place.point_lps_mm).tolist(),
            }
            for key, place in scene.places.items()
        ],
    }


def _layer_image(layer: Layer, scene: Scene) -> _PendingImage:
    """Return a layer's image, with the weight, the range and the steps that suit its kind."""
    picture = layer.picture
    weight = _MAP_WEIGHT
    if layer.part is not None:
        layers_of_parts = sum(other.part is not None for other in scene.layers)
        weight = min(_WEIGHT_OF_ALL_PARTS / layers_of_parts, _MAP_WEIGHT)
    if layer.kind in (LayerKind.ERROR, LayerKind.MARKED):
        # The last step lies past the scale. It stands for all higher values, as in air.
        top = layer.top * _BYTE_STEPS / (_BYTE_STEPS - 1)
        return _PendingImage(picture=picture, weight=weight, top=top, upwards=True)
    if layer.kind is LayerKind.FUSION:
        return _PendingImage(picture=picture, weight=weight)
    if layer.kind is LayerKind.JACOBIAN:
        return _PendingImage(picture=picture, weight=weight, top=10.0, steps=1000)
    highest = max(layer.top, float(np.fmax.reduce(picture.values, axis=None, initial=0)))
    if layer.kind is LayerKind.DOSE and layer.part is None:
        return _PendingImage(picture=picture, weight=_DOSE_WEIGHT, top=highest, steps=_DOSE_STEPS)
    return _PendingImage(picture=picture, weight=weight, top=highest)
