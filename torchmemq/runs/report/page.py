"""A self-contained HTML page of tables and figures. All text is escaped."""

import base64
import io
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchmemq.core.storage import files
from torchmemq.runs.measures import Card

DPI = 130


class Section(NamedTuple):
    """A section of a report: a title, with any text, table or figure."""

    title: str
    text: str = ""
    table: Sequence[Sequence[str]] = ()
    """The first row is the header."""
    figure: Figure | None = None
    file: str = ""
    """The figure's name on disk, without its ending."""
    gif: bytes = b""
    """An animation, in place of a figure."""
    folded: str = ""
    """Long plain text, shown on request."""
    remarks: Sequence[str] = ()
    cards: Sequence[Card] = ()


def save_figure(figure: Figure, path: Path) -> bytes:
    content = io.BytesIO()
    if path.suffix == ".png":
        # savefig would go through the whole figure once more, only to lay it out.
        figure.set_dpi(DPI)
        FigureCanvasAgg(figure).print_png(content)
    else:
        # It tells of each table of a font that it embeds, and Hydra's log would show that.
        logging.getLogger("fontTools").setLevel(logging.WARNING)
        # TrueType. Publishers' checks reject Matplotlib's usual fonts of Type 3.
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(content, format=path.suffix[1:], dpi=DPI)
    files.write_bytes(path, content.getvalue())
    return content.getvalue()


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section], *, pdf: bool = False) -> list[Path]:
    """Write the page, and each figure beside it. Returns the PNG files."""
    images, gifs = {}, {}
    for section in sections:
        if section.gif:
            files.write_bytes(path.with_name(f"{section.file}.gif"), section.gif)
            gifs[section.file] = base64.b64encode(section.gif).decode()
        if section.figure is not None:
            images[section.file] = base64.b64encode(
                save_figure(section.figure, path.with_name(f"{section.file}.png"))
            ).decode()
            if pdf:
                save_figure(section.figure, path.with_name(f"{section.file}.pdf"))
    template = Environment(loader=PackageLoader("torchmemq.runs.report", "."), autoescape=True).get_template(
        "page.html"
    )
    files.write_bytes(
        path,
        template.render(
            title=title, lead=lead, sections=sections, images=images, gifs=gifs, format=files.FORMAT
        ).encode(),
    )
    return [path.with_name(f"{name}.png") for name in images]
