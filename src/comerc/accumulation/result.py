"""What ``comerc.accumulate`` returns."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from comerc.accumulation.certificate import FORMAT
from comerc.accumulation.parts import Part, sum_identity
from comerc.accumulation.total import Total
from comerc.remapping import outputs
from comerc.remapping.product import Origin, Product
from comerc.space.volume import Volume
from comerc_frozen.stable import Document


class Accumulation(Product):
    """What ``comerc.accumulate`` returns. After an abstention it holds no dose."""

    def __init__(
        self, parts: Sequence[Part], total: Total | None, document: Document, target: Volume
    ) -> None:
        images: dict[str, NDArray[Any]] = (
            {"dose": total.dose_gy, "eligible": total.eligible} if total else {}
        )
        super().__init__(document, parts[0].preview.target, images)
        self._parts, self._total = parts, total
        self._ct = target if parts[0].preview.target_is_ct else None

    def __repr__(self) -> str:
        return f"<Accumulation of {len(self._parts)}: {self.action}, guarantee {self.guarantee}>"

    @property
    def bounds_gy(self) -> dict[str, float | None] | None:
        """The bound on ``max_abs``. The RMSEs are None: the parts' bounds give none for the sum."""
        bounds_gy = self._certificate["bounds_gy"]
        return dict(bounds_gy) if bounds_gy else None

    def _origin(self) -> Origin:
        previews = [part.preview for part in self._parts]
        formats = {preview.file_format for preview in previews}
        files = [
            path for one in previews for read in one.provenance.values() for path in read.files
        ]
        return Origin(
            files, formats.pop() if len(formats) == 1 else "mha", sum_identity(self._parts)
        )

    def _may_replace(self, out: Path, overwrite: bool) -> bool:
        return overwrite or holds_abstention(out)

    def _page(self, document: Document) -> str:
        from comerc.remapping.pages import report_html, sum_planes

        def draw() -> Document:
            if (total := self._total) is None:
                return {"planes": None}
            images = (total.dose_gy, total.density_g_cm3, total.eligible_in_any, total.unbounded)
            return {"planes": sum_planes(self._target, self._ct, *images)}

        return report_html("accumulate.html", document, draw)


def holds_abstention(out: Path) -> bool:
    """A sum that abstained holds no dose and is meant to be run again, without ``overwrite``."""
    try:
        earlier = json.loads((out / outputs.CERTIFICATE).read_bytes())
        abstained = (earlier["format"], earlier["action"]) == (FORMAT, "abstain")
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return abstained and not any((out / name).exists() for name in outputs.DOSE_NAMES)
