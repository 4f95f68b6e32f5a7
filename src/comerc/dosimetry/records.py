"""The structures' DVH metrics as CSV files, and as entries of a certificate."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from comerc.diagnostics import Reader, worded_all
from comerc.dosimetry.dvh import Statistics, StructureDose
from comerc.dosimetry.histogram import DIGITS, WEIGHTINGS, Histogram
from comerc.dosimetry.intervals import WithIntervals
from comerc.dosimetry.metrics import Metric, MetricRequest
from comerc.dosimetry.wording import ends_text, notes, rounded_ends
from comerc.formats.text_tables import inert
from comerc_frozen.stable import Document

SUMMARY = "structures.csv"
ALL_METRICS = "structure_figures.csv"
CURVES = "structure_curves.csv"
REQUESTED_METRICS = "metrics.csv"
_AMOUNTS = ("covered_share", "volume_cm3", "mass_g")
_SHARES = ("unreached_share", "folded_share", "inverted_share")
_SUMMARY_METRICS = ("mean", "d95", "d2")
_KEYS = ("structure", "state", "weighting")
_ENDS = ("low", "high", "registration_low", "registration_high")
_METRIC_COLUMNS = (
    *("structure", "course", "quantity", "metric", "value", "low", "high", "unit"),
    *("bound", "registration_low", "registration_high"),
    *("state", "volume_cm3", "covered_share", "alpha_beta_gy"),
)


def structure_files(structures: Sequence[StructureDose], *, detailed: bool) -> dict[str, bytes]:
    """Return the summary by its file name, and if ``detailed`` every standard metric and curve."""
    if not structures:
        return {}
    files = {SUMMARY: _csv_bytes(_summary_rows(structures))}
    if detailed:
        files[ALL_METRICS] = _csv_bytes(_standard_metric_rows(structures))
        files[CURVES] = _encoded("".join(_curve_lines(structures)))
    return files


def _csv_text(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _encoded(table: str) -> bytes:
    """Return a table in UTF-8, with the mark by which spreadsheets know it."""
    return table.encode("utf-8-sig", "replace")


def _csv_bytes(rows: Iterable[Sequence[str]]) -> bytes:
    return _encoded(_csv_text(rows))


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.{DIGITS}g}"


def _end_cells(ends: Sequence[float] | None) -> tuple[str, str]:
    return ends_text((ends[0], ends[1]), DIGITS) if ends else ("", "")


def _cells(number: WithIntervals[float]) -> list[str]:
    """Return the cells of a value, its interval and its registration range."""
    return [_number(number.value), *_end_cells(number.interval), *_end_cells(number.registration)]


class _Section(NamedTuple):
    """One quantity and weighting, of one structure in one state."""

    keys: list[str]  # the cells under ``_KEYS``
    structure: StructureDose
    statistics: Statistics
    quantity: str
    weighting: str
    histogram: Histogram


def _sections(structures: Sequence[StructureDose]) -> Iterator[_Section]:
    for structure in structures:
        for state, statistics in structure.states.items():
            for quantity, histogram in statistics.histograms.items():
                for weighting in WEIGHTINGS:
                    keys = [inert(structure.name), state, weighting]
                    yield _Section(keys, structure, statistics, quantity, weighting, histogram)


def _summary_rows(structures: Sequence[StructureDose]) -> Iterator[Sequence[str]]:
    yield [*_KEYS, *_AMOUNTS, *(f"{key}_gy" for key in _SUMMARY_METRICS), "quantity"]
    for section in _sections(structures):
        if section.quantity != "bed":
            metrics_gy = section.histogram.metrics_gy[section.weighting]
            amounts = [_number(getattr(section.statistics, amount)) for amount in _AMOUNTS]
            doses = [_number(metrics_gy[key].value) for key in _SUMMARY_METRICS]
            yield [*section.keys, *amounts, *doses, section.quantity]


def _standard_metric_rows(structures: Sequence[StructureDose]) -> Iterator[Sequence[str]]:
    numbers = (f"{name}_gy" for name in ("value", *_ENDS))
    yield [*_KEYS, "quantity", "alpha_beta_gy", "figure", *numbers, "bound", *_SHARES]
    for section in _sections(structures):
        alpha_beta = "" if section.quantity == "dose" else _number(section.structure.alpha_beta_gy)
        keys = [*section.keys, section.quantity, alpha_beta]
        bound = section.statistics.bound(section.weighting)
        shares = [_number(getattr(section.statistics, share)) for share in _SHARES]
        for key, metric_gy in section.histogram.metrics_gy[section.weighting].items():
            yield [*keys, key, *_cells(metric_gy), bound, *shares]


def _curve_lines(structures: Sequence[StructureDose]) -> Iterator[str]:
    """Yield the lines of the curves' table. Those of one curve are formatted in one step."""
    ends_columns = (f"{end}_share" for end in _ENDS)
    yield _csv_text([[*_KEYS, "quantity", "at_least_gy", "share", *ends_columns]])
    number = f"%.{DIGITS}g"
    for section in _sections(structures):
        if section.quantity == "bed":
            continue
        shares = section.histogram.shares[section.weighting]
        columns = [section.histogram.curve_gy, shares.value]
        cells = [key.replace("%", "%%") for key in (*section.keys, section.quantity)]
        cells += [number, number]
        for ends in (shares.interval, shares.registration):
            columns += rounded_ends(ends, DIGITS) if ends else []
            cells += [number, number] if ends else ["", ""]
        lines = _csv_text([cells]) * shares.value.size
        yield lines % tuple(np.column_stack(columns).ravel().tolist())


def metric_documents(
    structure: StructureDose, request: MetricRequest, course: str | None = None
) -> list[Document]:
    """Return a structure's entries under the key ``metrics``, which are the rows of metrics.csv.

    They describe the structure on the target. ``course`` names the course whose dose alone was
    measured. An entry has no value if the structure has no dose, or is too small for the metric.
    """
    statistics = structure.after or structure.target
    requested: dict[str, dict[Metric, WithIntervals[float] | None]]
    covered_share = 0.0
    if statistics:
        requested = statistics.requested
        covered_share = statistics.covered_share
        if course is not None and statistics.unreached_share is not None:
            covered_share = round(max(1 - statistics.unreached_share, 0.0), 9)
    else:
        quantities = ("dose", "eqd2", "bed") if structure.alpha_beta_gy else ("dose",)
        requested = {key: dict.fromkeys(request.of_quantity(key)) for key in quantities}
    return [
        {
            "structure": structure.name,
            "course": course,
            "quantity": quantity,
            "metric": metric.name,
            "value": number.value if number else None,
            "interval": _ends_document(number.interval if number else None),
            "unit": metric.unit,
            "bound": statistics.bound() if statistics and number else "none",
            "registration": _ends_document(number.registration if number else None),
            "state": "target" if structure.on_target else "after",
            "volume_cm3": statistics.volume_cm3 if statistics else 0.0,
            "covered_share": covered_share,
            "alpha_beta_gy": None if quantity == "dose" else structure.alpha_beta_gy,
        }
        for quantity, numbers in requested.items()
        for metric, number in numbers.items()
    ]


def metrics_file(certificate: Document) -> dict[str, bytes]:
    """Return metrics.csv by its name, or nothing if the certificate lacks the key ``metrics``."""
    if "metrics" not in certificate:
        return {}
    rows: list[Sequence[str]] = [_METRIC_COLUMNS]
    for entry in certificate["metrics"]:
        texts = (entry["structure"], entry["course"] or "", entry["quantity"], entry["metric"])
        amounts = (entry["volume_cm3"], entry["covered_share"], entry["alpha_beta_gy"])
        rows.append(
            [
                *map(inert, texts),
                _number(entry["value"]),
                *_end_cells(entry["interval"]),
                entry["unit"],
                entry["bound"],
                *_end_cells(entry["registration"]),
                entry["state"],
                *map(_number, amounts),
            ]
        )
    return {REQUESTED_METRICS: _csv_bytes(rows)}


def carried_documents(structures: Sequence[StructureDose]) -> list[Document]:
    """Return the key ``structures`` of a remapping, for those that were drawn on the source."""

    def summary(statistics: Statistics) -> Document:
        return {amount: getattr(statistics, amount) for amount in _AMOUNTS} | {
            f"by_{weighting}_gy": {key: metrics_gy[key].value for key in _SUMMARY_METRICS}
            for weighting, metrics_gy in statistics.histograms["dose"].metrics_gy.items()
        }

    return [
        {
            "name": structure.name,
            "before": summary(structure.before) if structure.before else None,
            "after": summary(structure.after) if structure.after else None,
        }
        for structure in structures
        if not structure.on_target
    ]


def dosimetry_document(structures: Sequence[StructureDose]) -> Document:
    """Return the key ``dosimetry``: every standard metric with its ranges, but not the curves."""
    return {
        "notes": worded_all(notes(structures), Reader.COMMAND_LINE),
        "structures": [
            {
                "name": structure.name,
                "alpha_beta_gy": structure.alpha_beta_gy,
                "states": {
                    state: _state_document(statistics)
                    for state, statistics in structure.states.items()
                },
            }
            for structure in structures
        ],
    }


def _state_document(statistics: Statistics) -> Document:
    metrics = []
    for quantity, histogram in statistics.histograms.items():
        for weighting, metrics_gy in histogram.metrics_gy.items():
            for key, metric_gy in metrics_gy.items():
                entry = {
                    "quantity": quantity,
                    "weighting": weighting,
                    "figure": key,
                    "value_gy": metric_gy.value,
                    "interval_gy": _ends_document(metric_gy.interval),
                    "registration_gy": _ends_document(metric_gy.registration),
                }
                if metric_gy.interval:
                    entry["bound"] = statistics.bound(weighting)
                metrics.append(entry)
    return {key: getattr(statistics, key) for key in (*_AMOUNTS, *_SHARES)} | {"figures": metrics}


def _ends_document(ends: tuple[float, float] | None) -> list[float] | None:
    return list(ends) if ends else None
