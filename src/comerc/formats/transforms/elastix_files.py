"""An elastix parameter file's values, and the other files that it names."""

import filecmp
import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from comerc.errors import InputError
from comerc.formats.transforms.stored import check_count, cut_short, numbers_in
from comerc_frozen.stable import Floats

SIGN = re.compile(r'^[ \t]*(\([ \t]*Transform(Parameters)?[ \t]|Transform *= *")', re.MULTILINE)
NUMBERED = re.compile(r"TransformParameters\.(\d+)\.(txt|toml)")
_LINE = re.compile(r'\(\s*(\w+)((?:\s[^"()]*(?:"[^"]*"[^"()]*)*)?)\)\s*(//.*)?')
# elastix writes these behind all that can move a point, unless it sorts the lines.
_CLOSING_KEYS = ("Resampler", "ResampleInterpolator", "FinalBSplineInterpolationOrder")


@dataclass(frozen=True, eq=False)
class Parameters:
    """The text behind each key."""

    path: Path
    values: dict[str, str]
    warnings: list[str] = field(default_factory=list)

    def word(self, key: str, default: str | None = None) -> str:
        """A value without its quotes. With no default, the key is required."""
        if key in self.values:
            return self.values[key].strip('"')
        if default is None:
            raise InputError(
                f"{self.path}: it has no {key}, so it is cut short or no result of elastix. Give "
                "the whole TransformParameters file that elastix wrote."
            )
        if not self.values.keys() & set(_CLOSING_KEYS):
            self.warnings.append(
                f"{self.path.name} has no {key}, which was taken as {default}. It also lacks the "
                "lines with which elastix ends a file, so it may be cut short."
            )
        return default

    def choice(self, key: str, *choices: str) -> str:
        """One of these words, of which the first is the default."""
        if (word := self.word(key, choices[0])) not in choices:
            raise self.unsupported(key)
        return word

    def numbers(self, key: str, count: int | None = None, default: str | None = None) -> Floats:
        """The numbers behind a key."""
        values = numbers_in(self.path, key, self.word(key, default).replace('"', " "))
        if count is not None:
            check_count(self.path, f"values of {key}", values.size, count)
        return values

    def unsupported(self, key: str) -> InputError:
        """The refusal of one line."""
        return InputError(
            f"{self.path}: CoMERC does not read elastix's {key} {self.word(key)[:60]!r}. Write the "
            "displacement field with transformix -def all, and give that."
        )

    def named_file(self, key: str) -> Path:
        """Find a file that was named from elastix's working folder, perhaps on another machine."""
        written, folder = self.word(key), self.path.absolute().parent
        named = Path(written.replace("\\", "/"))
        beside = folder / named.name
        own, other = NUMBERED.fullmatch(self.path.name), NUMBERED.fullmatch(named.name)
        same_run = bool(own and other and int(own[1]) == int(other[1]) + 1)
        as_written = [start / named for start in (folder, *folder.parents)]
        if same_run:  # elastix wrote the two into one folder
            as_written = as_written[:1] if len(named.parts) == 1 or named.is_absolute() else []
        places = [*as_written, beside, folder.parent / named.parent.name / named.name]
        found = [
            place
            for place in places
            if os.path.isfile(place) and not place.samefile(self.path)  # noqa: PTH113 - never raise
        ]
        if not found:
            raise InputError(
                f"{self.path}: its {key} is {written!r}, and there is no such file, there or "
                "beside it. Copy that file too, or correct the line."
            )
        if same_run and beside in found and not filecmp.cmp(found[0], beside, shallow=False):
            raise InputError(
                f"{self.path}: its {key} is {written!r}, which differs from the {named.name} "
                "beside it. Write the right one's path into that line."
            )
        if found[0] not in as_written and not (same_run and found[0] == beside):
            self.warnings.append(
                f"The {key} of {self.path.name} leads nowhere. The {named.name} in "
                f"{'its own' if found[0] == beside else 'a neighbouring'} folder was used instead."
            )
        return found[0]


def read_parameters(path: Path, text: str) -> Parameters:
    """Lines of ``(Key values)``, or the TOML that newer versions can write."""
    if not re.search(r"^[ \t]*\(", text, re.MULTILINE):
        return Parameters(path, {key: _plain(one) for key, one in tomllib.loads(text).items()})
    values: dict[str, str] = {}
    lines = [line for line in map(str.strip, text.split("\n")) if line and line[:2] != "//"]
    for line in lines:
        parts = _LINE.fullmatch(line)
        if not parts and line is lines[-1]:
            raise cut_short(path, f"its line {line[:30]!r} is not closed")
        if not parts or parts[1] in values:
            raise InputError(
                f"{path}: its line {line[:40]!r} is repeated, or not (Key values) as elastix "
                "writes it. Correct it."
            )
        values[parts[1]] = parts[2].strip()
    return Parameters(path, values)


def _plain(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_plain, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
