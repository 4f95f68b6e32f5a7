import json

import jsonschema
import pytest

from comerc.remapping.certificate import SCHEMA_PATH
from comerc.remapping.result import Result

VALIDATOR = jsonschema.Draft202012Validator(json.loads(SCHEMA_PATH.read_text()))


@pytest.fixture(autouse=True)
def unit_multiplier(monkeypatch):
    """Decisions in these tests do not depend on the study's result."""
    monkeypatch.setattr("comerc.archive.study.study_multiplier", lambda: 1.0)


@pytest.fixture(autouse=True)
def every_certificate_follows_the_schema(monkeypatch):
    build, save = Result.__init__, Result.save

    def checked_build(self, *arguments):
        build(self, *arguments)
        VALIDATOR.validate(self.certificate)

    def checked_save(self, *arguments, **options):
        certificate = save(self, *arguments, **options)
        VALIDATOR.validate(certificate)
        return certificate

    monkeypatch.setattr(Result, "__init__", checked_build)
    monkeypatch.setattr(Result, "save", checked_save)
