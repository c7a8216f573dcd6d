"""Curves, bars and scatter plots."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.ticker import MaxNLocator

from ebia_dl.outputs.report.page import BLUE, ORANGE, PALETTE

Scores = Mapping[str, Mapping[str, Any]]  # each map's entry of metrics.json


def _panels(count: int, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure((min(5 * count, 10), height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _lines(axes: Axes, lines: Mapping[str, Mapping[str, float]], x_label: str, y_label: str) -> None:
    for (name, points), colour, marker in zip(lines.items(), cycle(PALETTE), cycle("os^Dv<>P")):
        axes.plot(list(points), list(points.values()), color=colour, marker=marker, label=name)
    axes.set(xlabel=x_label, ylabel=y_label, ylim=(-0.02, 1.02))
    for text in axes.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def f1_by_iou(scores: Scores) -> Figure:
    figure, axes = _panels(2)
    for each, rule in zip(axes, ("strict", "paper"), strict=True):
        lines = {name: s[rule]["f1_by_iou"] for name, s in scores.items()}
        _lines(each, lines, "IoU threshold", f"F1, {rule} rule")
    return figure


def accuracy_by(scores: Scores, key: str, x_label: str) -> Figure:
    def label(row: Mapping[str, Any]) -> str:
        return (
            f"{row['from']:g}{'+' if row['to'] is None else '–' + format(row['to'], 'g')}\nn = {row['count']}"
        )

    figure, (axes,) = _panels(1)
    figure.set_figwidth(7)
    lines = {name: {label(row): row["pa50"] for row in s[key]} for name, s in scores.items()}
    _lines(axes, lines, x_label, "PA at IoU 0.5")
    return figure


def losses(folds: Sequence[Sequence[Mapping[str, float]]]) -> Figure:
    figure, axes = _panels(2, 3)
    for each, head in zip(axes, ("settlement", "land_cover"), strict=True):
        for rows, colour in zip(folds, cycle(PALETTE)):
            each.plot([row["step"] for row in rows], [row[head] for row in rows], color=colour, linewidth=1)
            each.plot(*_curve(rows, f"val_{head}"), "o--", color=colour, linewidth=1, markersize=3)
        each.set(xlabel="step", ylabel=f"{head.replace('_', ' ')} loss")
    return figure


def validation_scores(folds: Sequence[Sequence[Mapping[str, float]]]) -> Figure:
    figure, axes = _panels(2, 3)
    for each, (key, label) in zip(
        axes, {"val_f1": "strict F1", "val_iou": "land-cover IoU"}.items(), strict=True
    ):
        for rows, colour in zip(folds, cycle(PALETTE)):
            each.plot(*_curve(rows, key), "o-", color=colour, linewidth=1, markersize=3)
        each.set(xlabel="step", ylabel=label, ylim=(-0.02, 1.02))
    return figure


def _curve(rows: Sequence[Mapping[str, float]], key: str) -> tuple[list[float], list[float]]:
    return [row["step"] for row in rows if key in row], [row[key] for row in rows if key in row]


def stacked(pictures: Sequence[Path]) -> Figure:
    """Image files, one above the other."""
    images = [imread(path) for path in pictures]
    shares = [image.shape[0] / image.shape[1] for image in images]
    figure = Figure((10, 10 * sum(shares)), layout="constrained")
    for each, image in zip(
        figure.subplots(len(images), squeeze=False, height_ratios=shares)[:, 0], images, strict=True
    ):
        each.imshow(image)
        each.set_axis_off()
    return figure


def importances(forests: Mapping[str, pd.Series]) -> Figure:
    figure, axes = _panels(len(forests))
    for each, (title, values) in zip(axes, forests.items(), strict=True):
        top = values.sort_values().tail(12)
        each.barh(top.index, top, color=BLUE)
        each.set(title=title, xlabel="mean decrease in impurity")
    return figure


def ellipses(details: Mapping[str, Any]) -> Figure:
    figure, axes = _panels(len(details["ellipses"]), 3.2)
    for each, (name, classes) in zip(axes, details["ellipses"].items(), strict=True):
        for (kind, drawn), colour in zip(classes.items(), PALETTE, strict=False):
            x, y = np.transpose(drawn["points"])
            each.scatter(x, y, s=4, c=colour, alpha=0.5, linewidths=0)
            each.plot(*np.transpose(drawn["outline"]), color=colour, label=kind)
        each.axvline(details["limits"][name]["object"], color="black", linestyle=":")
        each.axhline(details["limits"][name]["pixel"], color="black", linestyle=":")
        each.set(title=name, xlabel="object", ylabel="pixel")
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def trends(villages: pd.DataFrame, everything: pd.DataFrame) -> Figure:
    figure, axes = _panels(3, 3)
    series = {
        "villages": villages["count"],
        "area of villages (ha)": villages["area_ha"],
        "area with towns (ha)": everything["area_ha"],
    }
    for each, (label, values) in zip(axes, series.items(), strict=True):
        line = np.polynomial.Polynomial.fit(everything["year"], values, 1)
        each.plot(everything["year"], values, "o", color=BLUE)
        each.plot(*line.linspace(), "--", color=BLUE)
        each.set(xlabel="year", ylabel=label, title=f"{round(line.deriv()(0), 1) + 0:+,.1f} a year")
        each.set_ylim(0, 1.1 * max(values.max(), 1))
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def estimates(areas: pd.DataFrame) -> Figure:
    """Each row's mapped area, beside the corrected one with its interval."""
    figure, (axes,) = _panels(1, 1.2 + 0.4 * len(areas))
    figure.set_figwidth(7)
    reach = areas["estimate_ha"] - areas["low_ha"], areas["high_ha"] - areas["estimate_ha"]
    axes.errorbar(
        areas["estimate_ha"], areas["area"], xerr=reach, fmt="o", color=BLUE, capsize=4, label="corrected"
    )
    axes.plot(areas["mapped_ha"], areas["area"], "x", color=ORANGE, label="mapped")
    axes.set(xlabel="area (ha)", ylim=(len(areas) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure
