"""A page with the slice viewer: scenes packed into whatever room the rest of the page leaves."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files

import numpy as np
from matplotlib import colormaps

from comerc.report.packing import pack
from comerc.report.page import render_page
from comerc.report.scene import PLANES, WASH_FROM, WASH_OPACITY, Layer, Picture, Scene
from comerc_frozen.stable import Document

PAGE_BYTES = 19_000_000
LEAST_ROOM_BYTES = 2_000_000  # for the images, however long the tables are
DOSE_LEVELS = 4095
# Claims on the room. The outlines of a scene share theirs, and so do the parts of a sum.
_GREY, _DOSE, _MAP, _OUTLINES, _PARTS = 4.0, 5.0, 3.0, 2.0, 6.0


def page_with_viewer(template: str, scenes: Sequence[Scene], **values: object) -> str:
    """Fill a template that includes ``viewer.html``, keeping within ``PAGE_BYTES``."""
    script = (files("comerc.report") / "templates/viewer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values |= {"script": script, "script_sha256": digest}
    rest = len(render_page(template, viewer={}, **values).encode("utf-8", "replace"))
    room = _Room(max(PAGE_BYTES - rest, LEAST_ROOM_BYTES) * 3 / 4, sum(map(_claims, scenes)))
    used = sorted({layer.colours for scene in scenes for layer in scene.layers})
    viewer = {
        "planes": PLANES,
        "washFrom": WASH_FROM,
        "opacity": WASH_OPACITY,
        "colours": {name: _colour_table(name) for name in used},
        "scenes": [_scene(scene, room) for scene in scenes],
    }
    return render_page(template, viewer=viewer, **values)


class _Room:
    """Bytes shared out by claims. What one image leaves unused goes to the later ones."""

    def __init__(self, size: float, claims: float) -> None:
        self._size, self._claims = size, claims

    def image(
        self, picture: Picture, claim: float, *, levels: int = 255, upwards: bool = False
    ) -> Document:
        limit = int(self._size * claim / max(self._claims, claim))
        packed = pack(picture.values, limit_bytes=limit, levels=levels, upwards=upwards)
        self._size, self._claims = self._size - len(packed.data), self._claims - claim
        return {
            "lower": picture.lattice.lower_mm.round(4).tolist(),
            "step": (picture.lattice.step_mm * packed.block).round(6).tolist(),
            "shape": packed.shape,
            "block": packed.block,
            "levels": packed.levels,
            "top": packed.top,
            "data": base64.b64encode(packed.data).decode(),
        }


def _claim(layer: Layer, scene: Scene) -> float:
    if layer.is_part:
        return _PARTS / sum(one.is_part for one in scene.layers)
    return _DOSE if layer.is_dose else _MAP


def _claims(scene: Scene) -> float:
    layers = sum(_claim(layer, scene) for layer in scene.layers)
    return _GREY + _OUTLINES * bool(scene.outlines) + layers


def _scene(scene: Scene, room: _Room) -> Document:
    lattice = scene.lattice
    return {
        "name": scene.name,
        "lower": lattice.lower_mm.tolist(),
        "step": lattice.step_mm.tolist(),
        "shape": lattice.shape,
        "toLps": scene.geometry.rotation.tolist(),
        "cell": lattice.cell_of(scene.to_frame_mm(scene.focus_lps_mm)).tolist(),
        "outlines": [
            {
                "name": one.name,
                "colour": one.colour,
                "image": room.image(one.shares, _OUTLINES / len(scene.outlines), levels=15),
            }
            for one in scene.outlines
        ],
        "grey": room.image(scene.grey, _GREY),
        "layers": [_layer(layer, scene, room) for layer in scene.layers],
    }


def _layer(layer: Layer, scene: Scene, room: _Room) -> Document:
    picture, claim = scene.picture(layer), _claim(layer, scene)
    if layer.is_dose:
        image = room.image(picture, claim, levels=255 if layer.is_part else DOSE_LEVELS)
    else:  # a bound may be vast in a nearly empty voxel: the last level stands for all of that
        capped = Picture(picture.lattice, np.minimum(picture.values, layer.top * 255 / 254))
        image = room.image(capped, claim, upwards=True)
    return {
        "name": layer.name,
        "unit": layer.unit,
        "top": layer.top,
        "ticks": layer.ticks,
        "colours": layer.colours,
        "isDose": layer.is_dose,
        "isPart": layer.is_part,
        "image": image,
    }


def _colour_table(name: str) -> list[list[int]]:
    return np.asarray(colormaps[name](np.arange(256), bytes=True))[:, :3].tolist()  # type: ignore[no-any-return]
