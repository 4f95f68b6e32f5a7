"""A stored template saves its compilation, and never changes a page."""

import jinja2
import pytest

from comerc.report.template_cache import TemplateCache


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def rendered(source, *, autoescape=True):
    """Return a page, and whether its template had to be compiled."""
    compiled = []

    class Environment(jinja2.Environment):
        def compile(self, *arguments, **keywords):
            compiled.append(True)
            return super().compile(*arguments, **keywords)

    environment = Environment(
        loader=jinja2.DictLoader({"page": source}),
        autoescape=autoescape,
        bytecode_cache=TemplateCache({"autoescape": autoescape}),
    )
    return environment.get_template("page").render(name="<b>"), bool(compiled)


def test_a_template_is_compiled_again_only_if_it_or_a_setting_has_changed():
    assert rendered("Gy {{ name }}", autoescape=False) == ("Gy <b>", True)
    assert rendered("Gy {{ name }}") == ("Gy &lt;b&gt;", True)
    assert rendered("Gy {{ name }}") == ("Gy &lt;b&gt;", False)
    assert rendered("cGy {{ name }}") == ("cGy &lt;b&gt;", True)


def test_damaged_code_is_not_run(tmp_path):
    rendered("60 Gy")
    (stored,) = tmp_path.glob("templates-*/*")
    stored.write_bytes(stored.read_bytes().replace(b"60 Gy", b"70 Gy"))
    assert rendered("60 Gy") == ("60 Gy", True)


def test_a_page_is_drawn_if_its_code_cannot_be_stored(tmp_path):
    rendered("60 Gy")
    (stored,) = tmp_path.glob("templates-*/*")
    stored.unlink()
    stored.mkdir()
    assert rendered("60 Gy") == ("60 Gy", True)
