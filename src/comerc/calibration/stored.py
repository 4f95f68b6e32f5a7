"""A calibration in memory and on disk, and the guarantee that it gives a new case."""

import copy
import json
import os
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from comerc.calibration import population
from comerc.calibration.document import FORMAT, FORMAT_VERSIONS, SCHEMA_PATH, settings_document
from comerc.calibration.plan import share_text
from comerc.case.options import Options
from comerc.errors import InputError
from comerc.files import require_writable_folder, write_atomically
from comerc.formats.reading import reading
from comerc.formats.sources import FilePath
from comerc.methods.outcome import Guarantee, Ranges
from comerc_frozen.conformal import conformal_multiplier, conformal_rank
from comerc_frozen.stable import Document, document_sha256, json_bytes

MAX_FILE_BYTES = 200_000_000
_REMAKE = "Make it again with comerc calibrate."


class Calibration:
    """What ``comerc.calibrate`` returns. Give it, or its saved file, as a ``calibration``."""

    def __init__(self, document: Document, warnings: tuple[str, ...] = ()) -> None:
        self._document, self._warnings = document, warnings

    def __repr__(self) -> str:
        return f"<Calibration: multiplier {self.multiplier:.4g}, miscoverage {self.miscoverage}>"

    @property
    def multiplier(self) -> float:
        """The score at the conformal rank."""
        return float(self._document["multiplier"])

    @property
    def miscoverage(self) -> Fraction:
        """The share of the population's cases whose bounds may fail."""
        return Fraction(self._document["miscoverage"])

    @property
    def reference(self) -> str:
        """What its cases were measured against: ``"sampled"`` or ``"geometric"``."""
        return "geometric" if "reference" in self._document else "sampled"

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to look at before relying on it. They name rows, so they are not saved."""
        return self._warnings

    @property
    def document(self) -> dict[str, Any]:
        """A copy of the file's content."""
        return copy.deepcopy(self._document)

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write the file of ``comerc calibrate``."""
        check_destination(Path(out), overwrite=overwrite)
        write_atomically(Path(out), json_bytes(self._document), overwrite=overwrite)


CalibrationSource: TypeAlias = FilePath | Calibration


def check_destination(out: Path, *, overwrite: bool) -> None:
    """Refuse a place that cannot take the file, or in which something would be lost."""
    require_writable_folder(out.absolute().parent, "--out")
    if not os.path.lexists(out):
        return
    try:
        _parse(out)
    except InputError:
        raise InputError(
            f"{out}: it already exists and is no calibration, so it is never replaced. "
            "Give another --out."
        ) from None
    if not overwrite:
        raise InputError(
            f"{out}: it already holds a calibration, which was left as it is. "
            "Give another --out, or --overwrite to replace it."
        )


class Calibrated:
    """A calibration that has been checked against itself and against this release."""

    def __init__(self, source: CalibrationSource) -> None:
        if isinstance(source, Calibration):
            self._name, document = "the calibration", source.document
        elif isinstance(source, str | os.PathLike):
            self._name, document = str(source), _parse(Path(source))
        else:
            raise InputError("calibration: give a file's path, or what comerc.calibrate returned.")
        _check_form(self._name, document)
        self.miscoverage = Fraction(document["miscoverage"])
        self.seed = int(document["seed"])
        self._levels = tuple(map(int, document["settings"]["levels"]))
        self._reference_points = int(document["settings"]["reference_points"])
        self._document, self._sha256 = document, document_sha256(document)
        self._check_settings()
        self._check_multiplier()

    def _check_settings(self) -> None:
        stored = self._document["settings"]
        try:
            self.adopt(Options(dose="", prescription_gy=1.0, uniform_density_g_cm3=1.0))
        except InputError:
            raise InputError(
                f"{self._name}: its ladder or reference is invalid. {_REMAKE}"
            ) from None
        own = settings_document(self._levels, self._reference_points)
        for key in sorted(own.keys() | stored.keys()):
            if own.get(key) != stored.get(key):
                raise InputError(
                    f"{self._name}: its multiplier is for {key} = {stored.get(key)}, and this "
                    f"release uses {own.get(key)}. {_REMAKE}"
                )

    def _check_multiplier(self) -> None:
        document = self._document
        cases = [case for case in document["cases"] if not case["held_out"]]
        first = [] if "reference" in document else [self._reference_points]
        scores = sorted(case["score"] for case in cases)
        if not (
            scores == document["scores"]
            and document["rank"] == conformal_rank(len(scores), self.miscoverage)
            and document["multiplier"] == conformal_multiplier(scores, self.miscoverage)
            and document["population"] == population.pooled([case["ranges"] for case in cases])
            and all(case["levels"].keys() == set(map(str, self._levels)) for case in cases)
            and all(
                [screen["points"] for screen in one["reference_screens"][:1]] == first
                for one in cases
            )
        ):
            raise InputError(
                f"{self._name}: its multiplier, ladder or ranges do not follow from its cases, so "
                f"it has been edited or damaged. {_REMAKE}"
            )

    def adopt(self, options: Options) -> Options:
        """The options with the calibration's ladder and reference. Another ladder is refused."""
        if options.method != "sampled":
            raise InputError(
                "--calibration is for the sampled method. The geometric one proves its bound and "
                "needs none: leave one of the two out."
            )
        if options.levels is not None and tuple(options.levels) != self._levels:
            asked, own = (",".join(map(str, one)) for one in (options.levels, self._levels))
            raise InputError(
                f"--levels is {asked}, but the multiplier of {self._name} holds only for {own}. "
                f"Leave it out, or calibrate again with --levels {asked}."
            )
        return replace(options, levels=self._levels, reference_points=self._reference_points)

    def guarantee(self, ranges: Ranges) -> Guarantee:
        """Calibrated, unless the case is clearly outside the population."""
        cases = len(self._document["scores"])
        outside = population.outside(ranges, self._document["population"])
        statement = (
            f"This case is outside the calibration's population: {'; '.join(outside)}. So the "
            "bounds are estimates with no stated probability."
            if outside
            else "For a case drawn like the calibration's, all four bounds hold together with a "
            f"probability of at least {share_text(1 - self.miscoverage, at_least=True)}, which is "
            "an average over cases and calibrations and no promise for this one case or for "
            "released cases alone."
        )
        return Guarantee(
            kind="none" if outside else "calibrated",
            multiplier=float(self._document["multiplier"]),
            source=f"calibration {self._sha256[:12]} ({cases} cases)",
            statement=statement,
            calibration={
                "sha256": self._sha256,
                "cases": cases,
                "miscoverage": str(self.miscoverage),
                "outside_ranges": outside,
            },
        )


def _parse(path: Path) -> Document:
    def refuse(_: str) -> NoReturn:
        raise ValueError("not finite")

    with reading(path, "a calibration"), path.open("rb") as stream:
        raw = stream.read(MAX_FILE_BYTES)
    try:
        document = json.loads(raw, parse_constant=refuse)
        json_bytes(document)  # refuses a number too large to be finite
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f"{path}: it is no calibration, or it is cut short. "
            "Give the file that comerc calibrate wrote."
        )
    return document


def _check_form(name: str, document: Document) -> None:
    from jsonschema import Draft202012Validator

    if document.get("format_version") not in FORMAT_VERSIONS:
        raise InputError(
            f"{name}: its format version is {document.get('format_version')!r}, and this release "
            f"reads up to {FORMAT_VERSIONS[-1]}. Use the CoMERC that wrote it, or calibrate again."
        )
    validator = Draft202012Validator(json.loads(SCHEMA_PATH.read_bytes()))
    if error := next(validator.iter_errors(document), None):
        raise InputError(f"{name}: at {error.json_path}, {error.message[:120]}. {_REMAKE}")
    if not 0 < Fraction(document["miscoverage"]) < 1:
        raise InputError(f"{name}: its miscoverage is not between 0 and 1. {_REMAKE}")
