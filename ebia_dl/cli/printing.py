"""What each command prints when it is done."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ebia_dl.config.python_objects import METADATA
from ebia_dl.config.schema import validate
from ebia_dl.errors import InputError, some_of
from ebia_dl.text.entities import Wording, map_name


def show(command: str, result: Any, keys: Mapping[str, Any]) -> None:
    """Print a command's summary, and name the file to open first."""
    (summarise, main_file), out = _OUTPUTS[command], keys.get("out")
    if summarise is not None:
        summarise(result)
    if out is None or main_file is None:
        return
    if command == "map" and (metrics := Path(out, "metrics.json")).exists():
        _print_scores(json.loads(metrics.read_text(encoding="utf-8")))
    if command == "predict":
        main_file = f"{map_name(_entity_of(result))}.gpkg"
    print(f"Wrote {Path(out, main_file)}")
    if command == "predict" and validate(bool, keys["report"]):
        print(f"To see it on the imagery, open {Path(out, 'report.html')}")
    if command == "check_device" and not result["agrees"].all():
        sys.exit(
            "Error: the device does not give the CPU's results. Use device=cpu, or another build of torch."
        )


def _print_settlements(table: pd.DataFrame) -> None:
    print(Wording(_entity_of(table))(f"{len(table):,} settlements, {table['area_ha'].sum():,.0f} ha."))


def _entity_of(table: pd.DataFrame) -> str | None:
    entity: str | None = table.attrs[METADATA].get("ENTITY")
    return entity


def _print_evaluation(metrics: Mapping[str, Any]) -> None:
    if metrics["strict"] is None:
        return
    by_rule = pd.DataFrame({rule: metrics[rule] for rule in ("strict", "paper")})
    _print_table(by_rule.drop(["f1_by_iou", "f1_50_interval"]).T.infer_objects().reset_index(names="rule"))
    if "products" in metrics:
        _print_scores({**metrics, "models": {"predicted": metrics, **metrics["products"]}})


def _print_assessment(metrics: Mapping[str, Any]) -> None:
    for part, values in metrics.items():
        print(f"{part}: {_format_estimate(values)}")


def _print_changes(changes: pd.DataFrame) -> None:
    print(_format_pairs(changes["status"].value_counts().to_dict()))


def _print_change_assessment(metrics: Mapping[str, Any]) -> None:
    print(f"From {metrics['from_year']} to {metrics['to_year']}, with 95 % intervals:")
    sums = {name: metrics[name] for name in ("before", "after", "net_change")}
    for name, areas in (metrics["classes"] | sums).items():
        print(f"{name}: {_format_estimate(areas)}")


def _format_estimate(values: Mapping[str, Any]) -> str:
    """Without the standard error, which is 0 where no point is wrong. The interval allows for that."""
    shown = {key: value for key, value in values.items() if not key.startswith("standard_error")}
    return _format_pairs({key: value for key, value in shown.items() if value is not None})


def _ask_for_labels(rows: pd.DataFrame) -> None:
    print(f"{len(rows)} to label: in the .gpkg, .kml or .csv, set 'label' to 1 (settlement) or 0.")


def _ask_for_clicks(rows: pd.DataFrame) -> None:
    print(f"{len(rows)} to label: open chips.html in a browser, and save its download beside it.")


def _print_device_checks(checks: pd.DataFrame) -> None:
    shares = {name: checks[name].map("{:.2%}".format) for name in ("difference", "limit")}
    _print_table(checks.assign(**shares))


def _print_cache(entries: pd.DataFrame) -> None:
    if len(entries):
        by_kind = entries.groupby("kind", as_index=False).agg(
            entries=("path", "size"),
            size_gb=("size_gb", "sum"),
            last_used=("last_used", "max"),
            in_use=("in_use", "sum"),
        )
        _print_table(by_kind.assign(last_used=by_kind["last_used"].dt.strftime("%Y-%m-%d %H:%M")))


def _print_table(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.2f}".format, na_rep=""))


def _print_scores(metrics: Mapping[str, Any]) -> None:
    from ebia_dl.outputs.report import tables

    if metrics.get("simulated"):
        print("Simulated data:")
    _print_table(tables.headline(metrics["models"]))
    print(tables.verdict(metrics))


def _format_pairs(values: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return " to ".join(map(text, value))
        return f"{value:,.2f}" if isinstance(value, float) else f"{value:,}"

    return ", ".join(f"{name} {text(value)}" for name, value in values.items())


def _print_inspection(found: Mapping[str, Any]) -> None:
    print(f"{found['site']}, {found['year']}")
    if len(scenes := found.get("scenes", ())):
        print(f"\nScenes: {(scenes['use'] == 'used').sum()} used of {len(scenes)}")
        for name, date, cloud, use in scenes.itertuples(index=False):
            print(f"  {date}  {name}  {use}{'' if pd.isna(cloud) else f' ({cloud:.0f} % cloud)'}")
    for reason, names in found.get("unused_files", {}).items():
        print(f"Not used, {len(names)} files ({some_of(names)}): {reason}.")
    for guess, names in found.get("guesses", {}).items():
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        print(f"Assumed of {names[0]}{more}: {guess}.")
    lines: dict[str, Callable[[Any], str]] = {
        "grid": lambda grid: "\nGrid: {width:,} × {height:,} pixels of {resolution:g} m, {crs:.60}".format(
            **grid
        ),
        "bands": lambda bands: f"Bands: {', '.join(bands)}",
        "clear_observations": lambda means: f"Clear observations a pixel: {_format_pairs(means)}",
        "never_seen": "Never seen clear: {:.1%} of the area".format,
        "land_cover_overlap": "Land cover: labels {:.0%} of the grid".format,
        "pure_pixels": lambda counts: f"Pure pixels: {_format_pairs(counts)}",
        "settlements": lambda counts: f"Reference settlements: {_format_pairs(counts)}",
        "reference_overlap": "Reference: complete on {:.0%} of the area".format,
        "points": lambda counts: f"Labelled points: {_format_pairs(counts)}",
        "quicklook": "Wrote {}".format,
    }
    for key, line in lines.items():
        if key in found:
            print(line(found[key]))
    print(f"Warnings: {len(found['warnings'])}")
    if found["problems"]:
        raise InputError("\n".join(found["problems"]))


# For each command, what prints its result, and the file to open first.
_OUTPUTS: dict[str, tuple[Callable[[Any], None] | None, str | None]] = {
    "demo": (_print_scores, "report.html"),
    "map": (_print_settlements, "report.html"),
    "inspect": (_print_inspection, None),
    "prepare": (None, "composite.tif"),
    "train": (None, "model.json"),
    "predict": (_print_settlements, "settlements.gpkg"),
    "evaluate": (_print_evaluation, "metrics.json"),
    "compare": (_print_scores, "report.html"),
    "change": (_print_changes, "report.html"),
    "sample": (_ask_for_labels, "objects.gpkg"),
    "points": (_ask_for_clicks, "chips.html"),
    "assess": (_print_assessment, "metrics.json"),
    "change_points": (_ask_for_clicks, "chips.html"),
    "assess_change": (_print_change_assessment, "metrics.json"),
    "landscapes": (None, ""),
    "pretrain": (None, "model.json"),
    "export": (None, "model.onnx"),
    "check_device": (_print_device_checks, "checks.csv"),
    "cache": (_print_cache, None),
}
