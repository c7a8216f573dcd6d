"""Score a bundle on all real ground, with no labels and its own post-processing.

    python scripts/scorecard.py DATA --checkpoint world --out runs/scorecard

DATA holds `corpus/`, `sites/` and `scenes/`. It prints the tables of docs/accuracy.md, and writes each
place's figures and sheets of imagery beside maps. To choose among weights, give `--use tuning`.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import corpus
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from ground import Place, places
from matplotlib.figure import Figure

from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.matching import Matching, match
from ebia_dl.evaluation.metrics import accuracies, counts
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.scene import ROLES
from ebia_dl.labels.land_cover import main_class
from ebia_dl.labels.legends import CLASSES, NO_COVER
from ebia_dl.labels.reference import Labels, read_labels
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.devices import choose_device
from ebia_dl.routes.inference import features_for, map_site, run_inference
from ebia_dl.routes.protocol import Bundle, uses_robust_normalisation
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.trust import UNSURE
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.runtime import Runtime, available_cores, default_cache

SUMMED = ["tp", "fp", "fn", "found", "shared_ha", "union_ha", "shared_ha_no_swir", "union_ha_no_swir"]
CHIPS_DRAWN = 36


@dataclass(frozen=True)
class Panel:
    title: str
    grid: Grid
    colours: Array  # (y, x, 3)
    mapped: Array
    reference: Array


def outline_counts(matching: Matching) -> dict[str, float]:
    reference = matching.reference
    shared = matching.shared.sum()
    return {
        **dict(zip(("tp", "fp", "fn"), counts(matching), strict=True)),
        "found": int(matching.found().sum()),
        "shared_ha": shared / HECTARE,
        "union_ha": (matching.mapped.area.sum() + reference.area.sum() - shared) / HECTARE,
    }


def ratios(sums: Any) -> dict[str, Any]:
    settlements = sums["tp"] + sums["fn"]
    return {
        "settlements": settlements,
        "F1": accuracies(sums["tp"], sums["fp"], sums["fn"])[2],
        "area IoU": sums["shared_ha"] / sums["union_ha"],
        "found": sums["found"] / settlements,
        "area IoU, no SWIR": sums["shared_ha_no_swir"] / sums["union_ha_no_swir"],
    }


def without_swir(bundle: Bundle, inputs: SiteFeatures, labels: Labels, runtime: Runtime) -> dict[str, float]:
    """The areas of a map from the visible and near-infrared medians alone."""
    site, path = inputs.imagery.site, runtime.scratch / f"{inputs.imagery.site.name}.tif"
    write_raster(path, _medians(inputs, ROLES[:4]), inputs.grid, np.nan)
    bands = dict(zip(ROLES, (1, 2, 3, 4), strict=False))
    site = replace(site, imagery={"path": path, "date": f"{site.year}-07-01", "bands": bands, "scale": 1})
    polygons = run_inference(bundle, features_for(bundle, site, runtime), runtime)[1].polygons
    found = outline_counts(match(polygons, labels.settlements, labels.min_area_ha, labels.labelled_area))
    return {f"{name}_no_swir": found[name] for name in ("shared_ha", "union_ha")}


def box_shares(boxes: Path, mapped: SettlementMap) -> Iterator[tuple[str, float]]:
    areas = gpd.read_file(boxes).to_crs(mapped.table.crs).dissolve("class").geometry
    for kind, box in areas.items():
        yield f"{kind} mapped", mapped.table.intersection(box).area.sum() / box.area


def cover_matrix(mapped: SettlementMap, labels: Labels) -> Array:
    """Pixels, with WorldCover's class in rows."""
    assert mapped.prediction and mapped.prediction.cover and labels.cover
    window, size = labels.cover.grid.window, len(CLASSES)
    truth, found = main_class(labels.cover.read(window)), mapped.prediction.cover.read(window)
    known = (truth != NO_COVER) & (found != NO_COVER)
    return np.bincount(truth[known].astype(int) * size + found[known], minlength=size**2).reshape(size, size)


def _medians(inputs: SiteFeatures, roles: Sequence[str]) -> Array:
    return inputs.stack([f"{role}_p50" for role in roles]).read(inputs.grid.window)


def score_place(place: Place, bundle: Bundle, runtime: Runtime) -> tuple[dict[str, Any], Panel | None]:
    inputs = features_for(bundle, place.site, runtime)
    mapped = map_site(bundle, inputs, runtime)
    polygons = mapped.table.geometry.to_numpy()
    labels = read_labels(place.site, inputs.grid, inputs.imagery.area, runtime)
    row: dict[str, Any] = {"place": place.site.name, "continent": place.continent}
    if place.continent is None:
        has_cover = mapped.prediction and mapped.prediction.cover
        return row | {"cover": cover_matrix(mapped, labels) if has_cover else None}, None
    assert mapped.trust is not None
    row |= {"trust": mapped.trust.trust}
    if place.boxes:
        row |= dict(box_shares(place.boxes, mapped))
    if place.drawn:
        row |= {f"drawn {name}": share for name, share in box_shares(place.drawn, mapped)}
    if place.has_outlines:
        row |= outline_counts(match(polygons, labels.settlements, labels.min_area_ha, labels.labelled_area))
        if uses_robust_normalisation(bundle.model.config):
            row |= without_swir(bundle, inputs, labels, runtime)
    return row, panel_of(inputs, polygons, labels.settlements)


def score_chip(place: corpus.CorpusPlace, bundle: Bundle, runtime: Runtime) -> tuple[dict[str, Any], Panel]:
    inputs = features_for(bundle, place.site(runtime.scratch), runtime)
    mapped, built = map_site(bundle, inputs, runtime), place.labels()[0]
    polygons = mapped.table.geometry.to_numpy()
    found = corpus.pixel_counts(place.grid.rasterize(polygons, place.grid.window) > 0, built)
    assert mapped.trust is not None
    row = {
        "place": place.name,
        "part": "India" if place.is_indian else "elsewhere",
        "trust": mapped.trust.trust,
    }
    return row | found, panel_of(inputs, polygons, corpus.outlines(built, place.grid))


def panel_of(inputs: SiteFeatures, mapped: Array, reference: Array) -> Panel:
    bands = _medians(inputs, ("red", "green", "blue"))
    low, high = np.nanpercentile(bands, [1, 99.5], axis=(1, 2), keepdims=True)
    colours = np.nan_to_num(((bands - low) / (high - low)).clip(0, 1) ** 0.8).transpose(1, 2, 0)
    return Panel(inputs.imagery.site.name, inputs.grid, colours, mapped, reference)


def draw_sheet(panels: Sequence[Panel], path: Path) -> None:
    """Each place twice: its imagery, and the map in orange with the reference in blue."""
    rows = -(-len(panels) // 3)
    figure = Figure((24, 4 * rows), layout="tight")
    pairs = figure.subplots(rows, 6).reshape(-1, 2)
    for axes in pairs.flat:
        axes.set_axis_off()
    for panel, (left, right) in zip(panels, pairs, strict=False):
        west, south, east, north = panel.grid.bounds()
        left.set_title(panel.title, loc="left")
        for axes, alpha in ((left, 1), (right, 0.3)):
            axes.imshow(panel.colours, extent=(west, east, south, north), alpha=alpha)
        if len(panel.mapped):
            gpd.GeoSeries(panel.mapped).plot(ax=right, color="#d55e00", alpha=0.8)
        if len(panel.reference):
            gpd.GeoSeries(shapely.boundary(panel.reference)).plot(ax=right, color="#0033cc", linewidth=0.6)
    figure.savefig(path, dpi=100)


def show(title: str, part: pd.DataFrame) -> None:
    print(f"\n{title}\n{part.to_string(float_format='{:.3f}'.format, na_rep='')}")


def print_tables(table: pd.DataFrame, chips: pd.DataFrame) -> None:
    show("The corpus, model-labelled", corpus.pooled_scores(chips.groupby("part").sum(numeric_only=True)))
    outlined = table.dropna(subset="tp").reindex(columns=list(dict.fromkeys([*table, *SUMMED])))
    region = outlined["place"].str.replace(r"_\d+", "", regex=True)
    sums = outlined.groupby(["continent", region])[SUMMED].sum(min_count=1)
    show("Outlines of 2 ha or more", sums[["tp", "fp", "fn"]].assign(**ratios(sums)).convert_dtypes())
    shares = table.set_index(["continent", "place"]).filter(like="mapped").dropna(how="all")
    show("Model-labelled boxes, and outlines in the halves that were not learnt", shares.sort_index())

    if len(patches := table.dropna(subset="cover")):
        matrix = np.sum(patches["cover"].tolist(), axis=0)
        union = matrix.sum(0) + matrix.sum(1) - matrix.diagonal()
        title = f"Land cover, {len(patches)} patches: accuracy {matrix.trace() / matrix.sum():.3f}"
        show(title, pd.DataFrame([matrix.diagonal() / union.clip(1)], ["IoU"], CLASSES))

    print_trust("places with outlines", outlined["trust"], ratios(outlined)["area IoU"])
    settled = chips[chips["villages"] > 0]
    print_trust("chips of the corpus with a village", settled["trust"], settled["shared"] / settled["union"])


def print_trust(ground: str, trust: pd.Series, iou: pd.Series) -> None:
    bins = pd.cut(trust, [0, UNSURE, 0.7, 1.01], right=False)
    table = iou.groupby(bins, observed=False).agg(["count", "min", "median", "max"])
    title = (
        f"Area IoU by trust, on {len(iou)} {ground}. Rank correlation {trust.corr(iou, 'spearman'):.2f}; "
        f"the highest trust with an IoU under 0.4 is {trust[iou < 0.4].max():.2f}"
    )
    show(title, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--checkpoint", default="world")
    parser.add_argument("--use", choices=["test", "tuning"], default="test")
    parser.add_argument("--out", type=Path, default=Path("runs/scorecard"))
    parser.add_argument("--device", default="auto")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # each scene lacks a cloud mask, and would say so
    bundle = load_bundle(args.checkpoint)
    with tempfile.TemporaryDirectory() as scratch:
        runtime = Runtime(
            default_cache(), Path(scratch), 0, choose_device(args.device), workers=available_cores()
        )
        ground = [place for place in places(args.data, args.out / "ground") if place.use == args.use]
        rows, panels = zip(*(score_place(place, bundle, runtime) for place in ground), strict=True)
        of_corpus = [score_chip(each, bundle, runtime) for each in corpus.corpus_places(args.data, args.use)]
    table, chips = pd.DataFrame(rows), pd.DataFrame([row for row, _ in of_corpus])
    table.drop(columns="cover").dropna(subset="continent").to_csv(args.out / "places.csv", index=False)
    chips.to_csv(args.out / "corpus.csv", index=False)
    print_tables(table, chips)
    draw_sheet([panel for panel in panels if panel], args.out / "places.png")
    draw_sheet([panel for _, panel in of_corpus[:: len(chips) // CHIPS_DRAWN + 1]], args.out / "corpus.png")


if __name__ == "__main__":
    main()
