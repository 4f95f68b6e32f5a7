"""What a dose file says of its own values: their unit, and whether they are a physical dose."""

import re
from dataclasses import replace
from pathlib import Path

from comerc.errors import InputError
from comerc.formats.reading import remarks_on
from comerc.space.volume import Volume

_GY_PER_UNIT = {"gy": 1.0, "gray": 1.0, "cgy": 0.01, "mgy": 0.001}
_CONVERTED = re.compile(r"(?i:EQD2)|(?<![A-Za-z])BED(?![A-Za-z])")


def with_stated_unit(dose: Volume, scale_gy: float | None) -> tuple[Volume, float | None]:
    """The Gy that a value of 1 stands for: as the user gave it, or else as the file states it."""
    if dose.unit is None:
        return dose, scale_gy
    unit, weighted = re.subn(r"(?<=gy)\W*(rbe|e)\)?$", "", dose.unit.lower())
    stated_gy, says = _GY_PER_UNIT.get(unit), f"its values are in {dose.unit[:40]!r}"
    if weighted:
        dose = _remarked(dose, f"{says}. Do not add the result to a physical dose.")
    if scale_gy is None and stated_gy is None:
        raise InputError(
            f"{dose.name}: by its header (sample units) {says}, and remapping needs Gy. Give the "
            "Gy that a value of 1 stands for with --dose-scale."
        )
    if scale_gy is None and stated_gy != 1:
        return _remarked(dose, f"{says}, and were converted to Gy."), stated_gy
    if scale_gy is not None and stated_gy not in (None, scale_gy):
        return _remarked(dose, f"{says}, but were multiplied by {scale_gy:g} as asked."), scale_gy
    return dose, scale_gy


def require_no_eqd2(dose: Volume) -> Volume:
    """Refuse an EQD2 image of ours, and point out what may be another program's."""
    if "EQD2" in dose.note and "CoMERC" in dose.note:
        raise InputError(
            f"{dose.name}: its header says that it holds EQD2, not a physical dose. "
            "Give the dose file that was written beside it."
        )
    if found := _CONVERTED.search(dose.note):
        return _remarked(
            dose,
            f"its header mentions {found[0]}. If it holds a converted dose, mass times that is "
            "not energy, and it must not be converted again: give the physical dose.",
        )
    return dose


def _remarked(dose: Volume, remark: str) -> Volume:
    return replace(dose, warnings=(*dose.warnings, *remarks_on(Path(dose.name), [remark])))
