"""Score a bundle on all real ground, with no labels and its own post-processing.

    python scripts/scorecard.py DATA --checkpoint world --out runs/scorecard

DATA holds `sites/` and `scenes/`. It prints the tables of docs/accuracy.md, and writes `places.csv` and a
sheet of imagery beside maps for each use that the bundle made of the ground.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from ground import MODEL_LABELLED, Place, places
from matplotlib.figure import Figure

from ebia_dl.arrays import Array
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
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.runtime import Runtime, available_cores, default_cache

SUMMED = ["tp", "fp", "fn", "found", "shared_ha", "union_ha", "shared_ha_no_swir", "union_ha_no_swir"]
LEFT_OUT = "left out"


@dataclass(frozen=True)
class Panel:
    title: str
    grid: Grid
    colours: Array  # (y, x, 3)
    mapped: Array
    reference: Array


def use_of(place: Place, bundle: Bundle) -> str:
    """What the bundle itself records."""
    own = [site for site in bundle.sites if site.name == place.site.name]
    return LEFT_OUT if not own else "tuned on" if all(site.tuning_only for site in own) else "trained on"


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
    row: dict[str, Any] = {
        "place": place.site.name,
        "continent": place.continent,
        "use": use_of(place, bundle),
    }
    if place.continent is None:
        has_cover = mapped.prediction and mapped.prediction.cover
        return row | {"cover": cover_matrix(mapped, labels) if has_cover else None}, None
    assert mapped.trust is not None
    row |= {"trust": mapped.trust.trust, "level": mapped.trust.level}
    if place.boxes:
        row |= dict(box_shares(place.boxes, mapped))
    if (drawn := MODEL_LABELLED / f"{place.site.name}.geojson").exists():
        row |= {f"drawn {name}": share for name, share in box_shares(drawn, mapped)}
    if place.has_outlines:
        row |= outline_counts(match(polygons, labels.settlements, labels.min_area_ha, labels.labelled_area))
        if uses_robust_normalisation(bundle.model.config):
            row |= without_swir(bundle, inputs, labels, runtime)
    bands = _medians(inputs, ("red", "green", "blue"))
    low, high = np.nanpercentile(bands, [1, 99.5], axis=(1, 2), keepdims=True)
    colours = np.nan_to_num(((bands - low) / (high - low)).clip(0, 1) ** 0.8).transpose(1, 2, 0)
    return row, Panel(place.site.name, inputs.grid, colours, polygons, labels.settlements)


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


def print_tables(table: pd.DataFrame) -> None:
    def show(title: str, part: pd.DataFrame) -> None:
        print(f"\n{title}\n{part.to_string(float_format='{:.3f}'.format, na_rep='')}")

    outlined = table.dropna(subset="tp").reindex(columns=list(dict.fromkeys([*table, *SUMMED])))
    region = outlined["place"].str.replace(r"_\d+", "", regex=True)
    sums = outlined.groupby(["use", "continent", region])[SUMMED].sum(min_count=1)
    show("Outlines of 2 ha or more", sums[["tp", "fp", "fn"]].assign(**ratios(sums)).convert_dtypes())
    boxes = table.set_index(["use", "continent", "place"])[["town mapped", "none mapped"]]
    show("Boxes", boxes.dropna(how="all").sort_index())
    show("Model-labelled outlines, outside the boxes", table.set_index("place").filter(like="drawn").dropna())

    for use, patches in table.dropna(subset="cover").groupby("use"):
        matrix = np.sum(patches["cover"].tolist(), axis=0)
        union = matrix.sum(0) + matrix.sum(1) - matrix.diagonal()
        title = f"Land cover, {len(patches)} patches {use}: accuracy {matrix.trace() / matrix.sum():.3f}"
        show(title, pd.DataFrame([matrix.diagonal() / union.clip(1)], ["IoU"], CLASSES))

    unseen = outlined[outlined["use"] != "trained on"]
    unseen = unseen[["trust", "level"]].assign(**ratios(unseen))
    show(f"Trust, on {len(unseen)} places not trained on", unseen.groupby("level")["area IoU"].describe())
    ranks = unseen[["F1", "area IoU"]].corrwith(unseen["trust"].astype(float), method="spearman")
    show("Rank correlation with trust", ranks.to_frame().T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--checkpoint", default="world")
    parser.add_argument("--out", type=Path, default=Path("runs/scorecard"))
    parser.add_argument("--device", default="auto")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # each scene lacks a cloud mask, and would say so
    bundle = load_bundle(args.checkpoint)
    with tempfile.TemporaryDirectory() as scratch:
        runtime = Runtime(
            default_cache(), Path(scratch), 0, choose_device(args.device), workers=available_cores()
        )
        scored = [score_place(place, bundle, runtime) for place in places(args.data, args.out / "ground")]
    table = pd.DataFrame([row for row, _ in scored])
    table.drop(columns="cover").dropna(subset="continent").to_csv(args.out / "places.csv", index=False)
    for use in table["use"].unique():
        if panels := [panel for row, panel in scored if panel and row["use"] == use]:
            draw_sheet(panels, args.out / f"{use.replace(' ', '_')}.png")
    print_tables(table)


if __name__ == "__main__":
    main()
