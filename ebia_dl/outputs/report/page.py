"""The parts of a report, and writing it."""

import base64
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.text import Text

from ebia_dl.common.atomic import atomic_write
from ebia_dl.config.variables import as_written
from ebia_dl.io.vectors.writing import write_table
from ebia_dl.outputs.file_names import FIGURE_FORMATS, section_file
from ebia_dl.text.entities import Wording

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, SKY, GREEN, YELLOW, VERMILION, PINK, GREY = (
    "#0072b2",
    "#e69f00",
    "#56b4e9",
    "#009e73",
    "#f0e442",
    "#d55e00",
    "#cc79a7",
    "#999999",
)
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, VERMILION, GREY, "#000000")
OUTCOMES = {"hit": SKY, "miss": YELLOW, "false alarm": VERMILION, "not scored": GREY}
SIMULATED = "Simulated data"
_PDF: Any = {"pdf.fonttype": 42}  # TrueType, which journals ask for


@dataclass(frozen=True)
class Section:
    """A figure or a table. Either is also saved beside the page, under `name`."""

    name: str
    title: str
    content: Figure | pd.DataFrame
    caption: str = ""
    folded: bool = False
    shown: pd.DataFrame | None = None  # a table as the page words it, where that is not as it is saved


@dataclass(frozen=True)
class Page:
    title: str
    answer: str
    dates: Mapping[int, str]  # of the imagery of each year
    simulated: bool
    map: Mapping[str, Any] | None
    lead: Sequence[Section] = ()  # above the map
    sections: Sequence[Section] = ()
    notes: Sequence[str] = field(default_factory=list)
    credits: Sequence[str] = ()
    caveats: Sequence[str] = ()  # right under the answer
    wording: Wording = field(default_factory=Wording)


def split_credit_lines(lines: Sequence[str]) -> tuple[list[str], bool]:
    """The credits in the descriptions of some outputs, and whether any of these is of simulated data."""
    credits = dict.fromkeys(line.removeprefix(SIMULATED).lstrip(". ") for line in lines)
    return list(filter(None, credits)), any(line.startswith(SIMULATED) for line in lines)


def data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def write_report(folder: Path, page: Page, name: str = "report.html") -> None:
    """A page that needs no other file and no network; and `figures/` and `tables/`."""
    images = {}
    for section in (*page.lead, *page.sections):
        if isinstance(section.content, Figure):
            _sign(section.content, page)
            for kind in FIGURE_FORMATS:
                _save(section.content, folder / section_file(section.name, kind), kind)
            images[section.name] = data_url((folder / section_file(section.name, "png")).read_bytes(), "png")
        else:
            table = section.content.assign(data="simulated") if page.simulated else section.content
            write_table(folder / section_file(section.name, "csv"), table)
    leaflet = files("xstatic.pkg.leaflet") / "data"
    script = re.sub(r"//# sourceMappingURL.*", "", (leaflet / "leaflet.js").read_text("utf-8"))
    icons = r"[\w-]+: url\(.*?\);"  # unused, and in files of their own
    style = re.sub(icons, "", (leaflet / "leaflet.css").read_text("utf-8"))
    html = render_template(
        "report.html", page=page, images=images, leaflet_script=script, leaflet_style=style
    )
    with atomic_write(folder / name) as partial:
        partial.write_text(html, encoding="utf-8")


def _save(figure: Figure, path: Path, kind: str) -> None:
    if kind == "pdf":  # it gets each image's own pixels, since enlarged ones take seconds and megabytes
        for image in figure.findobj(AxesImage):
            image.set_interpolation("none")
    with atomic_write(path) as partial, rc_context(_PDF):
        figure.savefig(partial, format=kind, dpi=FIGURE_FORMATS[kind])


def _sign(figure: Figure, page: Page) -> None:
    """A figure travels alone, so it says if it is simulated, and one with imagery carries the credits."""
    for label in figure.findobj(Text) if page.wording.entity else ():
        label.set_text(page.wording(label.get_text()))
    has_imagery = any(axes.images for axes in figure.axes)
    if lines := [SIMULATED] * page.simulated + list(page.credits) * has_imagery:
        text = textwrap.fill(". ".join(lines), int(19 * figure.get_figwidth()))
        colour = VERMILION if page.simulated else "black"
        figure.supxlabel(text, x=0.01, ha="left", color=colour, fontsize=6.5, parse_math=False)


def render_template(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ebia_dl.outputs.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: as_written(value) if type(value) is str else value,
    )
    environment.filters["cell"] = cell_text
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "allow_nan": False,
        "sort_keys": False,
    }
    return environment.get_template(template).render(values)


def cell_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value:,.2f}" if isinstance(value, float) else str(value)
