"""The study's report: one page that holds its own figures, style and script."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib.resources import files

from comerc.archive.study import verifier
from comerc.audit.beside import comparisons, headline, paper_table, read_summaries, read_table
from comerc.audit.cases import DRIVER_RULE
from comerc.audit.catalogue import FIGURES, TABLES, figure_path, table_path
from comerc.audit.drawing import journal_style
from comerc.audit.figures import draw
from comerc.audit.findings import Findings
from comerc.audit.paper import PAPER_STUDY_ID, PAPER_SUMMARIES
from comerc.audit.statistics import chance_of_covering
from comerc.audit.wording import label
from comerc.report.page import data_uri, render_page
from comerc_frozen.stable import Document


def coverage_chances(summaries: Document) -> dict[str, float]:
    """The expected coverage, and the chance of a count at least as far out as each study's."""
    cases, calibration = summaries["primary"]["cases"], summaries["calibration"]
    design = (cases, calibration["rank"], calibration["valid"])

    def tail(covered: int) -> float:
        above = covered / cases > expected
        return chance_of_covering(
            range(covered, cases + 1) if above else range(covered + 1), *design
        )

    expected = calibration["rank"] / (calibration["valid"] + 1)
    return {
        "expected": expected,
        "ours": tail(summaries["primary"]["covered"]),
        "paper": tail(PAPER_SUMMARIES["primary"]["covered"]),
    }


def _results(analyses: Mapping[str, bytes]) -> Document:
    summaries = read_summaries(analyses)
    with journal_style():
        images = {
            name: data_uri(draw(name, json.loads(analyses[figure_path(name)])), dpi=200)
            for name in FIGURES
        }
    return summaries | {
        "headline": headline(analyses),
        "tables": comparisons(analyses),
        "rows": {name: read_table(analyses, name) for name in TABLES},
        "chances": coverage_chances(summaries),
        "images": images,
    }


def study_report(findings: Findings) -> bytes:
    """The page. Without results, it has the integrity and the validations alone."""
    script = (files("comerc.report") / "templates/study/table.js").read_text(encoding="utf-8")
    page = render_page(
        "study/report.html",
        findings=findings,
        causes=verifier().CAUSES,
        results=_results(findings.analyses) if findings.analyses else None,
        paper=PAPER_SUMMARIES | {"study_id": PAPER_STUDY_ID},
        paper_table=paper_table,
        catalogue=TABLES | FIGURES,
        table_path=table_path,
        figure_path=figure_path,
        label=label,
        driver_rule=DRIVER_RULE,
        script=script,
        script_sha256=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode(errors="backslashreplace")  # a file's name need not be valid Unicode
