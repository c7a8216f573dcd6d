"""Results as tables and sentences, for the page and the terminal."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ebia_dl.errors import some_of
from ebia_dl.evaluation.matching import Matching
from ebia_dl.geo.grid import HECTARE
from ebia_dl.imagery.selection import Selection

_MEASURES = {"pa50": "PA50", "ua50": "UA50", "f1_50": "F1_50", "a_pa": "A-PA", "a_ua": "A-UA", "a_f1": "A-F1"}


def headline(scores: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    rows = [
        {
            "model": name,
            "strict F1": entry["strict"]["f1_50"],
            "95 % interval": "{:.2f}–{:.2f}".format(*entry["strict"]["f1_50_interval"]),
            **{
                label: entry["strict"][key]
                for key, label in (("pa50", "PA"), ("ua50", "UA"), ("tp", "TP"), ("fp", "FP"), ("fn", "FN"))
            },
            "paper F1": entry["paper"]["f1_50"],
            "merges": entry["merges"],
            "splits": entry["splits"],
        }
        for name, entry in scores.items()
    ]
    return pd.DataFrame(rows).sort_values("strict F1", ascending=False, kind="stable")


def accuracy_table(scores: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """In the layout of Wang et al. 2025, Table 3."""
    rows = [
        {"rule": rule, "measure": label, **{name: entry[rule][key] for name, entry in scores.items()}}
        for rule in ("paper", "strict")
        for key, label in _MEASURES.items()
    ]
    return pd.DataFrame(rows)


def verdict(result: Mapping[str, Any]) -> str:
    """Which map is better, by how much, how sure that is, and what to bear in mind."""
    return " ".join([_ranking(result), *caveats(result)])


def caveats(result: Mapping[str, Any]) -> list[str]:
    """What makes the scores of a `metrics.json` mean less than they seem to."""
    found = []
    if seen := result.get("training_ground"):
        found.append(
            f"Ground that the model has learnt from ({some_of(seen['sites'])}) is left out, with "
            f"{seen['settlements']} reference settlements."
        )
    if origin := result.get("reference_derived_from"):
        found.append(
            f"The reference was derived by rule from the building footprints of {origin}, so the scores "
            "show agreement with that rule, and not with outlines that people drew."
        )
    if hectares := result.get("unoutlined_ground_ha"):
        name = headline(result["models"]).iloc[0]["model"]
        scored, whole = (result["models"][name][key] for key in ("strict", "with_unoutlined_ground"))
        effect = (
            f", which flatters the scores. With them, {name} has {whole['fp']} false alarms in place of "
            f"{scored['fp']}, and a strict F1 of {whole['f1_50']:.2f}"
            if whole["fp"] > scored["fp"]
            else f". That can flatter a score, but hides no false alarm of {name}"
        )
        found.append(f"{hectares:,.0f} ha of built ground without an outline are left out{effect}.")
    return found


def _ranking(result: Mapping[str, Any]) -> str:
    best = headline(result["models"]).iloc[0]
    score = f"a strict F1 of {best['strict F1']:.2f} (95 % interval {best['95 % interval']})"
    count = f"{best['TP'] + best['FN']} reference settlements"
    if not result["differences"]:
        return f"{best['model']} has {score} on {count}."
    lead = result["differences"][0]
    low, high = lead["interval"]
    sure = (
        "so the lead is unlikely to be chance"
        if low > 0
        else "which includes 0, so this site cannot tell them apart"
    )
    return (
        f"{lead['model']} scores best, with {score} on {count}. It leads {lead['against']} by "
        f"{lead['f1_50']:.2f}; the paired interval is {low:+.2f} to {high:+.2f}, {sure}."
    )


def outcomes(matching: Matching, crs: str) -> gpd.GeoDataFrame:
    """Mapped polygons as hits, false alarms or not scored; and reference polygons that were missed."""
    mapped = matching.mapped
    reference = matching.reference
    missed = matching.misses()
    partner_counts = np.zeros(len(mapped.iou), bool)
    first, second = matching.overlaps.T
    partner_counts[first[matching.hits()[second] & (mapped.iou[first] == reference.iou[second])]] = True
    outcome = np.select([matching.false_alarms(), partner_counts], ["false alarm", "hit"], "not scored")
    # One that lost its partner to another still shows how near it came.
    best = np.zeros(len(mapped.iou) + len(missed))
    np.maximum.at(best, np.concatenate([first, second + len(mapped.iou)]), np.tile(matching.iou, 2))
    frame = gpd.GeoDataFrame(
        {
            "outcome": [*outcome.tolist(), *["miss"] * missed.sum()],
            "iou": best[np.concatenate([np.ones(len(mapped.iou), bool), missed])],
            "area_ha": np.concatenate([mapped.area, reference.area[missed]]) / HECTARE,
        },
        geometry=np.concatenate([mapped.polygons, reference.polygons[missed]]),
        crs=crs,
    )
    return frame[frame["area_ha"] > 0]


def scenes(selection: Selection) -> pd.DataFrame:
    rows = [
        (scene.name, str(scene.date), scene.cloud, f"skipped: {scene.unusable}" if scene.unusable else "used")
        for scene in (*selection.used, *selection.skipped)
    ]
    return pd.DataFrame(rows, columns=["scene", "date", "cloud %", "use"])


def error_matrix(classes: list[str], matrix: Any) -> pd.DataFrame:
    return pd.DataFrame(matrix, pd.Index(classes, name="true \\ mapped"), classes).reset_index()
