"""What each command prints when it is done."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ebia_dl.errors import InputError

_MAIN_FILES = {
    "prepare": "composite.tif",
    "train": "model.json",
    "pretrain": "model.json",
    "landscapes": "",
    "predict": "settlements.gpkg",
    "evaluate": "metrics.json",
    "assess": "metrics.json",
    "sample": "objects.gpkg",
    "points": "points.gpkg",
    "change_points": "chips.html",
    "assess_change": "metrics.json",
    "export": "model.onnx",
    "check_device": "checks.csv",
}


def show(command: str, result: Any, out: str | None) -> None:
    if command == "inspect":
        _inspection(result)
        return
    if command == "cache":
        _cache(result)
        return
    assert out is not None
    if command in ("compare", "demo"):
        _scores(result)
    elif command == "evaluate":
        _table(
            pd.DataFrame({rule: result[rule] for rule in ("strict", "paper")})
            .iloc[:9]
            .T.infer_objects()
            .reset_index(names="rule")
        )
        if "products" in result:
            _scores({**result, "models": {"predicted": result, **result["products"]}})
    elif command == "assess":
        print(*(f"{part}: {_listed(values)}" for part, values in result.items()), sep="\n")
    elif command == "assess_change":
        print(f"From {result['from_year']} to {result['to_year']}, with 95 % intervals:")
        for name, areas in result["classes"].items():
            print(f"{name}: {_listed({key: value for key, value in areas.items() if value is not None})}")
    elif command == "change_points":
        print(
            f"{len(result)} to label: in the .gpkg or .csv, set 'before' and 'after' to 1 (settlement) or 0."
        )
    elif command == "check_device":
        shares = {name: result[name].map("{:.2%}".format) for name in ("difference", "limit")}
        _table(result.assign(**shares))
    elif command == "change":
        print(_listed(result["status"].value_counts().to_dict()))
    elif command in ("predict", "map"):
        print(f"{len(result):,} settlements, {result['area_ha'].sum():,.0f} ha.")
        if command == "map" and (metrics := Path(out, "metrics.json")).exists():
            _scores(json.loads(metrics.read_text(encoding="utf-8")))
    elif command in ("sample", "points"):
        print(f"{len(result)} to label: in the .gpkg, .kml or .csv, set 'label' to 1 (settlement) or 0.")
    print(f"Wrote {Path(out, _MAIN_FILES.get(command, 'report.html'))}")
    if command == "check_device" and not result["agrees"].all():
        sys.exit(
            "Error: the device does not give the CPU's results. Use device=cpu, or another build of torch."
        )


def _cache(entries: pd.DataFrame) -> None:
    if len(entries):
        by_kind = entries.groupby("kind", as_index=False).agg(
            entries=("path", "size"),
            size_gb=("size_gb", "sum"),
            last_used=("last_used", "max"),
            in_use=("in_use", "sum"),
        )
        _table(by_kind.assign(last_used=by_kind["last_used"].dt.strftime("%Y-%m-%d %H:%M")))


def _table(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.2f}".format, na_rep=""))


def _scores(metrics: Mapping[str, Any]) -> None:
    from ebia_dl.report import tables

    if metrics.get("simulated"):
        print("Simulated data:")
    _table(tables.headline(metrics["models"]))
    print(tables.verdict(metrics))


def _listed(values: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return "–".join(map(text, value))
        return f"{value:,.2f}" if isinstance(value, float) else f"{value:,}"

    return ", ".join(f"{name} {text(value)}" for name, value in values.items())


def _inspection(found: Mapping[str, Any]) -> None:
    print(f"{found['site']}, {found['year']}")
    if len(scenes := found.get("scenes", ())):
        print(f"\nScenes: {(scenes['use'] == 'used').sum()} used of {len(scenes)}")
        for name, date, cloud, use in scenes.itertuples(index=False):
            print(f"  {date}  {name}  {use}{'' if pd.isna(cloud) else f' ({cloud:.0f} % cloud)'}")
    for guess, names in found.get("guesses", {}).items():
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        print(f"Assumed of {names[0]}{more}: {guess}.")
    lines: dict[str, Callable[[Any], str]] = {
        "grid": lambda grid: "\nGrid: {width:,} × {height:,} pixels of {resolution:g} m, {crs:.60}".format(
            **grid
        ),
        "bands": lambda bands: f"Bands: {', '.join(bands)}",
        "clear_observations": lambda means: f"Clear observations a pixel: {_listed(means)}",
        "never_seen": "Never seen clear: {:.1%} of the area".format,
        "land_cover_overlap": "Land cover: labels {:.0%} of the grid".format,
        "pure_pixels": lambda counts: f"Pure pixels: {_listed(counts)}",
        "settlements": lambda counts: f"Reference settlements: {_listed(counts)}",
        "reference_overlap": "Reference: complete on {:.0%} of the area".format,
        "points": lambda counts: f"Labelled points: {_listed(counts)}",
        "quicklook": "Wrote {}".format,
    }
    for key, line in lines.items():
        if key in found:
            print(line(found[key]))
    print(f"Warnings: {len(found['warnings'])}")
    if found["problems"]:
        raise InputError("\n".join(found["problems"]))
