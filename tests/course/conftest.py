import json

import jsonschema
import pytest

import comerc
from comerc.accumulation import certificate
from comerc.accumulation.result import Accumulation
from comerc.remapping.certificate import SCHEMA_PATH
from course.cases import write_table

SUM, PART = (
    jsonschema.Draft202012Validator(json.loads(path.read_text()))
    for path in (certificate.SCHEMA_PATH, SCHEMA_PATH)
)


@pytest.fixture(autouse=True)
def every_certificate_follows_the_schema(monkeypatch):
    def checked(method):
        def call(self, *arguments, **options):
            saved = method(self, *arguments, **options)
            document = saved or self.certificate
            SUM.validate(document)
            for part in document["parts"][:3]:
                if part["certificate"]:
                    PART.validate(part["certificate"])
            return saved

        return call

    for name in ("__init__", "save"):
        monkeypatch.setattr(Accumulation, name, checked(getattr(Accumulation, name)))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("comerc.remapping.figures.three_planes", lambda *_: {})


@pytest.fixture(scope="session")
def population(tmp_path_factory):
    """A folder with 25 cases, and their calibration at 5% with a quarter held out."""
    folder = tmp_path_factory.mktemp("Doe_Jane")
    table = write_table(folder, range(25))
    comerc.calibrate(table, held_out="1/4", work=folder / "work").save(folder / "calibration.json")
    return folder
