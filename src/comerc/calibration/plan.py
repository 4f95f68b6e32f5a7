"""What is settled before any case is sampled: the shares, the cases needed and the split."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import TypeAlias

from comerc.errors import InputError
from comerc_frozen.seeds import derive_seed

Share: TypeAlias = str | float | Fraction

MAX_MISCOVERAGE = Fraction(1, 2)
_SHARE = re.compile(r"([0-9]+/0*[1-9][0-9]*|[0-9]*\.?[0-9]+(?:[eE]-?[0-9]{1,2})?) ?(%?)")


def _exact(share: Share) -> Fraction | None:
    """The number as it was typed: the float 0.1 is a tenth, and not its binary neighbour."""
    text = str(share).strip().replace(",", ".")
    found = _SHARE.fullmatch(text) if len(text) <= 40 else None
    return Fraction(found[1]) / (100 if found[2] else 1) if found else None


def exact_miscoverage(share: Share) -> Fraction:
    """The miscoverage as an exact fraction."""
    value = _exact(share)
    if value is None or not 0 < value <= MAX_MISCOVERAGE:
        raise InputError(
            f"--miscoverage is {share!r}. Give the share of cases whose bounds may fail, above 0 "
            "and at most a half, such as 0.05, 5% or 1/20."
        )
    return value


def exact_held_out(share: Share) -> Fraction:
    """The held-out share as an exact fraction."""
    value = _exact(share)
    if value is None or value >= 1:
        raise InputError(
            f"--held-out is {share!r}. Give a share from 0 to below 1, such as 0.25, 25% or 1/4."
        )
    return value


def share_text(share: Fraction, *, at_least: bool = False) -> str:
    """A percentage to two decimals at most, rounded so that it never claims too much."""
    hundredths = math.floor(share * 10_000) if at_least else math.ceil(share * 10_000)
    return f"{hundredths / 100:g}%"


def cases_needed(miscoverage: Fraction, held_out: Fraction) -> int:
    """The fewest cases that leave a finite multiplier after floor(share n) are held out.

    The rank ceil((m + 1)(1 - alpha)) is at most m from m = ceil(1 / alpha) - 1 on, and n cases
    leave m = ceil(n (1 - share)).
    """
    calibrating = math.ceil(1 / miscoverage) - 1
    enough = math.floor((calibrating - 1) / (1 - held_out)) + 1
    return max(enough, math.ceil(1 / held_out)) if held_out else enough


def require_enough(name: str, cases: int, miscoverage: Fraction, held_out: Fraction) -> None:
    """Refuse too few cases, with the number that is needed."""
    needed = cases_needed(miscoverage, held_out)
    if cases < needed:
        besides = f" with {share_text(held_out)} held out" if held_out else ""
        raise InputError(
            f"{name}: it has {cases} case(s), and a miscoverage of {share_text(miscoverage)}"
            f"{besides} needs at least {needed:,}. Add {needed - cases:,} more, or give a larger "
            f"--miscoverage{' or another --held-out' if held_out else ''}."
        )


def held_out_ids(case_ids: Iterable[str], share: Fraction, seed: int) -> set[str]:
    """A seeded draw by the inputs' digests: neither an outcome nor the rows' order enters it."""
    drawn = sorted(case_ids, key=lambda one: derive_seed(f"held-out/{seed}", one))
    return set(drawn[: math.floor(share * len(drawn))])
