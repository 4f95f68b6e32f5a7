"""ZIPs that cannot be used are refused from their listing, and nothing is unpacked."""

import struct
import tempfile
import zipfile

import pytest

from batch.cases import invoke
from case.exports import dose


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """What remap says of a ZIP with a good dose and these further members, after an edit."""
    content = dose(tmp_path / "RD.dcm").read_bytes()
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))

    def run(names=(), edit=lambda raw: None):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for name in ("RD.dcm", *names):
                archive.writestr(name, content if name == "RD.dcm" else name)
        edit(raw := bytearray((tmp_path / "a.zip").read_bytes()))
        (tmp_path / "a.zip").write_bytes(raw)
        words = ["--uniform-density", 1, "--prescription", 30, "--out", tmp_path / "out"]
        done = invoke("remap", "--dose", tmp_path / "a.zip", *words)
        assert done.exit_code == 2
        assert {path.name for path in tmp_path.rglob("*")} == {"RD.dcm", "a.zip", "temporary"}
        return done.stderr

    return run


def in_listing(offset, form, value):
    """Set a field of every entry of the central directory (APPNOTE 4.3.12)."""

    def edit(raw):
        start = -1
        while (start := raw.find(b"PK\x01\x02", start + 1)) >= 0:
            struct.pack_into(form, raw, start + offset, value)

    return edit


@pytest.mark.parametrize("name", ["../up.dcm", "a/../../up.dcm", "..\\up.dcm"])
def test_a_name_that_leads_out(refusal, name):
    assert "leads out of the ZIP" in refusal([name])


def test_two_files_of_one_name(refusal):
    assert "two different files" in refusal(["/RD.dcm"])


def test_too_many_files(refusal, monkeypatch):
    monkeypatch.setattr("comerc.formats.exports.MAX_FILES", 2)
    assert "3 files and folders, past the limit of 2" in refusal("ab")


@pytest.mark.parametrize(
    ("names", "edit", "message"),
    [
        ("", in_listing(24, "<I", 2_000_000_001), "past the limit of 2,000,000,000"),
        ("abcde", in_listing(24, "<I", 2_000_000_000), "past the limit of 10,000,000,000"),
        ("", in_listing(24, "<I", 1200), "damaged or cut short"),
        ("", in_listing(16, "<I", 0), "damaged or cut short"),
        ("", in_listing(8, "<H", 1), "password"),
        ("", in_listing(10, "<H", 9), "kind of compression"),
        ("", lambda raw: raw.__delitem__(slice(-30, None)), "damaged or cut short"),
    ],
    ids=["large", "large in all", "understated", "checksum", "encrypted", "deflate64", "cut"],
)
def test_a_listing_that_cannot_be_followed(refusal, names, edit, message):
    assert message in refusal(names, edit)
