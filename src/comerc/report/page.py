"""What all reports share: templates that escape all text, and figures embedded in the page."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from comerc.report.template_cache import TemplateCache
from comerc.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with a colour-vision deficiency can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_FIGURE_STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "text.parse_math": False,  # a dollar sign in a user's text stays a dollar sign
}


def render_page(template: str, **values: object) -> str:
    """Fill a template from ``templates/``. A value that it uses and is not given is an error."""
    return _environment().get_template(template).render(version=__version__, **values)


@cache
def _environment() -> Environment:
    settings: dict[str, Any] = {
        "autoescape": True,
        "trim_blocks": True,
        "lstrip_blocks": True,
        "keep_trailing_newline": True,
    }
    return Environment(
        loader=PackageLoader("comerc.report"),
        undefined=StrictUndefined,
        optimized=False,  # folding constants takes longer than a page is rendered in
        bytecode_cache=TemplateCache(settings),
        **settings,
    )


@contextmanager
def figure_style() -> Iterator[None]:
    """Set the reports' style, so that the user's own Matplotlib settings change nothing."""
    import matplotlib.style

    with matplotlib.style.context(["default", _FIGURE_STYLE]):
        yield


def data_uri(figure: "Figure", *, dpi: int = 150) -> str:
    """Return the figure as a PNG in a data URI, for the ``src`` of an image."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, metadata={"Software": None})
    return png_uri(png.getvalue())


def png_uri(png: bytes) -> str:
    """Return a PNG file as a data URI."""
    return "data:image/png;base64," + base64.b64encode(png).decode("ascii")
