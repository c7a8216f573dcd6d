"""The report of mapped settlements and their scores."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ebia_dl.config import LandCover, Outlines, Site, Source
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.outputs.report import charts, maps, tables
from ebia_dl.outputs.report.page import GREY, ORANGE, OUTCOMES, PINK, VERMILION, Page, Section
from ebia_dl.outputs.report.pictures import Backdrop
from ebia_dl.outputs.report.webmap import coloured_layer, map_data, plain_layer
from ebia_dl.routes.credits import all_credits
from ebia_dl.routes.protocol import Bundle
from ebia_dl.routes.results import ScoredMaps, SettlementMap
from ebia_dl.routes.trust import UNSURE, Trust
from ebia_dl.text.entities import Wording, map_name

WORST = 6
FINAL_MAP = "final map"
_BASICS = ["id", "area_ha", "confidence", "geometry"]


def site_page(
    inputs: SiteFeatures,
    scored: ScoredMaps | None,
    final: SettlementMap | None,
    notes: Sequence[str],
    *,
    with_training: bool = True,
) -> Page:
    """`final` is the map that the user takes away, where that is not one of those scored."""
    site = inputs.imagery.site
    backdrop = Backdrop.of(inputs)
    shown: dict[str, SettlementMap] = {}
    lead: list[Section] = []
    sections: list[Section] = []
    outcomes: dict[str, gpd.GeoDataFrame] = {}
    if scored is not None:
        ranking = tables.headline(scored.metrics["models"])
        outcomes = {name: _outcomes(scored, name, inputs.grid.crs) for name in ranking["model"]}
        shown.update(scored.maps)
        lead.append(_ranking_section(ranking, scored.metrics["min_area_ha"]))
        sections += _score_sections(scored, outcomes, backdrop)
    if final is not None:
        shown[FINAL_MAP] = final
    if with_training:
        for name, mapped in shown.items():
            if name == FINAL_MAP or len(mapped.bundles) > 1:  # a given bundle was not trained here
                sections += _model_sections(name, mapped.bundles, mapped.pictures)
    sections.append(provenance(inputs.imagery))

    credits = all_credits(site, [bundle for mapped in shown.values() for bundle in mapped.bundles])
    title = f"Settlements of {site.name}, {site.year}"
    if final is not None:
        picture = maps.beside_imagery(backdrop, final.table.geometry.to_numpy(), title)
        sections.insert(0, Section("map", "The imagery beside the map", picture))
    predictions = {name: mapped.prediction for name, mapped in shown.items() if mapped.prediction}
    return Page(
        title=title,
        answer=_summary(scored, final),
        dates={site.year: inputs.imagery.selection.dates_shown},
        simulated=site.simulated,
        map=map_data(backdrop, predictions, _map_layers(scored, outcomes, final, inputs.grid)),
        lead=lead,
        sections=sections,
        notes=notes,
        credits=credits,
        caveats=_next_steps(site, final) if final and not scored else (),
        wording=Wording(site.entity, (site.name,)),
    )


def _next_steps(site: Site, mapped: SettlementMap) -> list[str]:
    """For a map that has no score."""
    steps = [
        "To check the map, look at it beside the imagery. For its accuracy, label random points by eye: "
        "'ebia points predicted=settlements.gpkg site=SITE', and then 'ebia assess'."
    ]
    if not site.entity and not any(
        each.name == site.name for bundle in mapped.bundles for each in bundle.sites
    ):
        steps.insert(
            0,
            "In most places that we have tried, the map is better once the model has learnt in place. It can "
            "do so from building footprints, which it downloads: "
            "'ebia map site=SITE reference.buildings=overture'.",
        )
    return steps


def _summary(scored: ScoredMaps | None, final: SettlementMap | None) -> str:
    sentences = []
    if final is not None:
        count, area_ha = len(final.table), final.table["area_ha"].sum()
        sentences.append(f"{count:,} settlements were mapped, of {area_ha:,.0f} ha in all.")
    if scored is not None:
        sentences.append(tables.verdict(scored.metrics))
    else:
        sentences.append("The map has not been scored against any reference.")
        if final and (trust := final.trust) and trust.trust is not None:
            sentences.append(
                f"The model's own trust in it is {trust.trust:.2f} of 1 where it is lowest; the map's layer "
                "'trust' has each part. A model can be sure and wrong."
            )
    return " ".join(sentences)


def _ranking_section(ranking: pd.DataFrame, min_area_ha: float) -> Section:
    caption = (
        f"At IoU 0.5, for settlements of {min_area_ha:g} ha or more; each route is scored out of fold, "
        "and a given bundle such as world as it is. "
        "Strict: every unmatched polygon is a false alarm. Paper: only one that touches no reference."
    )
    return Section("scores", "Scores", ranking, caption)


def _map_layers(
    scored: ScoredMaps | None,
    outcomes: Mapping[str, gpd.GeoDataFrame],
    final: SettlementMap | None,
    grid: Grid,
) -> list[dict[str, Any]]:
    """The web map's polygons. The final map is switched on, or else the best model's."""
    layers = []
    if final is not None:
        if final.trust and final.trust.cells:
            layers.append(_trust_layer(final.trust, grid))
        layers.append(
            plain_layer(map_name(final.bundles[0].entity), final.table[_BASICS], ORANGE, grid, True)
        )
    if scored is not None:
        reference = next(iter(scored.matchings.values())).reference
        frame = gpd.GeoDataFrame({"area_ha": reference.area / HECTARE}, geometry=reference.polygons)
        layers.append(plain_layer("reference", frame, PINK, grid, False))
        for rank, (name, frame) in enumerate(outcomes.items()):
            colours = _own_colours(rank) if rank else OUTCOMES
            layer = coloured_layer(name, frame, "outcome", colours, grid, rank == 0 and final is None)
            layers.append(layer | {"legend": {f"{name}: {kind}": c for kind, c in layer["legend"].items()}})
    return layers


def _own_colours(rank: int) -> dict[str, str]:
    """The shades of one hue, so that the layers of two models can be told apart."""
    shades = colormaps["tab20b"](4 * (rank % 5) + np.array([1, 3, 0, 2]))
    return dict(zip(OUTCOMES, map(to_hex, shades), strict=True))


def _trust_layer(trust: Trust, grid: Grid) -> dict[str, Any]:
    frame = pd.DataFrame(trust.cells)
    frame["model"] = np.where(frame["trust"] < UNSURE, "unsure", "surer")
    cells = gpd.GeoDataFrame(frame, geometry=[shapely.box(*each) for each in frame.pop("bounds")])
    return coloured_layer("trust", cells, "model", {"unsure": VERMILION, "surer": GREY}, grid, False)


def provenance(imagery: SiteImagery) -> Section:
    site, grid, selection = imagery.site, imagery.grid, imagery.selection
    given: Any = {"Imagery": site.imagery, "Land cover": [site.land_cover], "Reference": [site.reference]}
    named = [f"{label}: {', '.join(map(_origin, each))}." for label, each in given.items() if all(each)]
    caption = (
        f"{len(selection.used)} scenes from {selection.period[0]} to {selection.period[1]}, on "
        f"{grid.width:,} × {grid.height:,} pixels of {grid.resolution:g} m in {grid.crs[:40]}. "
        f"{' '.join(named)}"
    )
    title = f"Where the data of {site.year} came from"
    return Section(f"scenes_{site.year}", title, tables.scenes(selection), caption, folded=True)


def _origin(source: Source | LandCover | Outlines) -> str:
    if not isinstance(source, Outlines):
        return str(source.path or source.stac)
    if source.buildings:
        return f"outlines made from the building footprints of {source.buildings}"
    return str(source.path or "OpenStreetMap")


def _outcomes(scored: ScoredMaps, name: str, crs: str) -> gpd.GeoDataFrame:
    table = scored.maps[name].table
    return tables.outcomes(scored.matchings[name], crs).join(
        table[["id", "confidence"]].astype({"id": "Int64"})
    )


def _score_sections(
    scored: ScoredMaps, outcomes: Mapping[str, gpd.GeoDataFrame], backdrop: Backdrop
) -> Iterator[Section]:
    scores = scored.metrics["models"]
    kinds = {kind: OUTCOMES[kind] for kind in ("hit", "miss", "false alarm")}
    for rank, (name, frame) in enumerate(outcomes.items()):
        matching = scored.matchings[name]
        drawing = [(matching.reference.polygons, PINK), (matching.mapped.polygons, OUTCOMES["hit"])]
        rows = [
            [
                maps.Chip(
                    f"{kind}\n{row.area_ha:,.0f} ha, IoU {row.iou:.2f}", backdrop, row.geometry, drawing
                )
                for row in frame[frame["outcome"] == kind].nlargest(WORST, "area_ha").itertuples()
            ]
            for kind in ("miss", "false alarm")
        ]
        if rows := [row for row in rows if row]:
            figure = maps.gallery(rows, {"reference": PINK, "mapped": OUTCOMES["hit"]})
            yield Section(f"worst_{name}", f"The largest errors of {name}", figure, folded=rank > 0)
    drawings = {
        f"{name}: strict F1 {scores[name]['strict']['f1_50']:.2f}": [
            (frame.geometry[frame["outcome"] == kind].to_numpy(), colour) for kind, colour in kinds.items()
        ]
        for name, frame in outcomes.items()
    }
    yield Section("outcomes", "Hits, misses and false alarms", maps.side_by_side(backdrop, drawings, kinds))
    yield Section("f1_by_iou", "F1 against the IoU threshold", charts.f1_by_iou(scores))
    yield Section(
        "pa_by_size", "Settlements found, by size", charts.accuracy_by(scores, "pa_by_size_ha", "area (ha)")
    )
    if "pa_by_distance_km" in next(iter(scores.values())):
        figure = charts.accuracy_by(scores, "pa_by_distance_km", "distance (km)")
        yield Section("pa_by_distance", "Settlements found, by distance from the town", figure)
    caption = "As Table 3 of Wang et al. 2025. 'A-' is the mean over IoU thresholds from 0.30 to 0.70."
    yield Section("table3", "All measures", tables.accuracy_table(scores), caption)
    for name, entry in scores.items():
        if matrix := entry.get("land_cover"):
            caption = (
                f"Out of fold, on pure pixels of the land-cover product. Accuracy {matrix['accuracy']:.1%}."
            )
            table = tables.error_matrix(matrix["classes"], matrix["matrix"])
            yield Section(f"land_cover_{name}", f"Land cover of {name}", table, caption, True)


def _training_sections(
    name: str, curves: Sequence[Sequence[Mapping[str, float]]], pictures: Sequence[Path]
) -> Iterator[Section]:
    validated = any("val_loss" in row for rows in curves for row in rows)
    caption = "One line a model. Dashed lines are on validation ground." if validated else "One line a model."
    yield Section(f"training_{name}", f"Training of {name}", charts.losses(curves), caption)
    if validated:
        caption = (
            "On blocks of each model's training ground that it did not learn from, before any "
            "post-processing. Scored ground takes no part."
        )
        yield Section(
            f"validation_{name}", f"Validation of {name}", charts.validation_scores(curves), caption
        )
    if pictures:
        title = f"What {name} made of its validation ground"
        yield Section(f"predictions_{name}", title, charts.stacked(pictures), "One row a model.")


def _model_sections(name: str, bundles: Sequence[Bundle], pictures: Sequence[Path]) -> Iterator[Section]:
    if not bundles:
        return
    details = [bundle.model.details for bundle in bundles]
    if "losses" in details[0]:
        yield from _training_sections(name, [d["losses"] for d in details], pictures)
    forests = {
        kind: pd.DataFrame([d[key] for d in details]).mean()
        for kind in ("pixel", "object")
        if (key := f"{kind}_importances") in details[0]
    }
    if forests:
        accuracy = np.mean([d["land_cover"]["accuracy"] for d in details])
        caption = f"The pixel forest is right on {accuracy:.1%} of its test pixels."
        yield Section(f"importances_{name}", f"What {name} relies on", charts.importances(forests), caption)
    if "ellipses" in details[0]:
        caption = (
            f"Dotted lines are the thresholds. Tests left out: {', '.join(details[0]['left_out']) or 'none'}."
        )
        yield Section(
            f"ellipses_{name}", f"Samples and ellipses of {name}", charts.ellipses(details[0]), caption
        )
    chosen = pd.DataFrame([vars(bundle.thresholds) for bundle in bundles])
    caption = "One row a model. No scored label took part in choosing these."
    yield Section(f"postprocess_{name}", f"Post-processing of {name}", chosen, caption, folded=True)
