"""The names of the files that the writers of this package may write, for a run to check before its work."""

import re
from collections.abc import Iterable, Sequence

from ebia_dl.io.vectors.writing import Format
from ebia_dl.labels.folds import FOLDS
from ebia_dl.routes.bundle import BUNDLE_FILES
from ebia_dl.text.entities import map_name

FIGURE_FORMATS = {"png": 110, "pdf": 250}  # and the dots an inch of their images
YEAR_IMAGES = ("image.tif", "false_colour.tif")
ZONES = "zones.csv"
_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "geoparquet": ("parquet",),
    "geojson": ("geojson",),
    "kml": ("kml",),
    "shapefile": ("shp", "shx", "dbf", "prj", "cpg", "txt"),
}
_LOGS = ("metrics.csv", "hparams.yaml", "validation.png")
_MODEL_FIGURES = ("worst", "training", "validation", "predictions", "importances", "ellipses")


def within(folder: object, names: Iterable[str]) -> list[str]:
    return [f"{folder}/{name}" for name in names]


def geopackages(*stems: str) -> list[str]:
    """Each comes with its style."""
    return [f"{stem}.{suffix}" for stem in stems for suffix in ("gpkg", "qml")]


def map_files(formats: Sequence[Format] = (), entity: str | None = None) -> list[str]:
    copies = [f"{map_name(entity)}.{suffix}" for kind in formats for suffix in _SUFFIXES[kind]]
    rasters = ["probability.tif", "probability.qml", "landcover.tif", "landcover.qml"]
    return [*geopackages(map_name(entity)), "trust.json", *copies, *rasters]


def labelling_files(stem: str) -> list[str]:
    return [*geopackages(stem), f"{stem}.kml", f"{stem}.csv"]


def training_files() -> list[str]:
    return [*BUNDLE_FILES, *within("logs", _LOGS)]


def fold_files() -> list[str]:
    return [name for fold in range(1, FOLDS + 1) for name in within(f"logs/fold{fold}", _LOGS)]


def learning_files() -> list[str]:
    """Of a command that trains a model on its way."""
    return [*within("model", training_files()), *geopackages("outlines", "outlines_area")]


def map_report_files(year: int) -> list[str]:
    return _report(["map"], [f"scenes_{year}"])


def score_report_files(year: int, models: Iterable[str]) -> list[str]:
    figures = ["outcomes", "f1_by_iou", "pa_by_size", "pa_by_distance"]
    tables = [f"scenes_{year}", "scores", "table3"]
    return [*_report(figures, tables), *(name for model in models for name in model_report_files(model))]


def model_report_files(model: str) -> list[str]:
    figures = [f"{kind}_{model}" for kind in _MODEL_FIGURES]
    return _report(figures, [f"land_cover_{model}", f"postprocess_{model}"])


def change_report_files(years: Iterable[int]) -> list[str]:
    tables = ["statuses", "sizes", "built_over", "events", "years", *(f"scenes_{year}" for year in years)]
    return _report(["trend", "change", "examples"], tables)


def assessment_files(page: str) -> list[str]:
    return ["metrics.json", *_report(["estimates"], ["areas", "error_matrix"], page)]


def section_file(name: str, suffix: str) -> str:
    """Where a report saves one of its figures or tables."""
    stem = re.sub(r"[^\w-]+", "_", name)
    return f"{'figures' if suffix in FIGURE_FORMATS else 'tables'}/{stem}.{suffix}"


def _report(figures: Iterable[str], tables: Iterable[str], page: str = "report.html") -> list[str]:
    return [
        page,
        *(section_file(name, suffix) for name in figures for suffix in FIGURE_FORMATS),
        *(section_file(name, "csv") for name in tables),
    ]
