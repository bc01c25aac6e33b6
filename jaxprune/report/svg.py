"""Matplotlib axes as SVG that can sit inside an HTML page."""

import io
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxprune.report.style import INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Text stays text, so that it can be searched and the browser supplies the letters of any script.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "jaxprune", "font.size": 9.5, "axes.labelcolor": INK}
_PIXELS_PER_INCH = 100
# Matplotlib takes these settings only from its globals, which are restored afterwards; two threads must not interleave.
_SETTINGS_LOCK = threading.Lock()


def inline_svg(plot: Callable[["Axes"], object], size: tuple[float, float], name: str, description: str) -> str:
    """What `plot` draws on axes of `size` inches. `name` keeps its ids apart from those of other plots."""
    from xml.etree import ElementTree

    from matplotlib import style
    from matplotlib.figure import Figure

    document = io.BytesIO()
    with _SETTINGS_LOCK, style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        plot(figure.add_subplot())
        figure.savefig(document, format="svg", transparent=True)

    root = ElementTree.fromstring(document.getvalue())
    for element in list(root.iter()):
        element.tag = _local(element.tag)
        element.attrib = {_local(key): _scoped(_local(key), value, name) for key, value in element.attrib.items()}
        element[:] = [child for child in element if _local(child.tag) not in ("metadata", "style")]
    width = f"{_PIXELS_PER_INCH * size[0]:.0f}"
    root.attrib = {"viewBox": root.attrib["viewBox"], "width": width, "role": "img", "aria-label": description}
    return ElementTree.tostring(root, encoding="unicode")


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _scoped(attribute: str, value: str, name: str) -> str:
    if attribute == "id":
        return f"{name}-{value}"
    return value.replace("#", f"#{name}-") if attribute in ("href", "clip-path") else value
