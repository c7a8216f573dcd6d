"""The report of a map's check by labelled points."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebia_dl.outputs.record import read_records, record_name
from ebia_dl.outputs.report import charts
from ebia_dl.outputs.report.page import Page, Section, split_credit_lines


def page_name(out: str | Path | None, command: str) -> str:
    """An assessment may be written into the folder of its map, whose report must stay."""
    others = (
        [each for each in read_records(Path(out)) if each.path.name != record_name(command)] if out else []
    )
    return "assessment.html" if any("report.html" in each.checksums for each in others) else "report.html"


def assessment_page(
    title: str,
    areas: Mapping[str, Mapping[str, Any]],
    adjusted: Mapping[str, Any],
    credits: str,
    notes: Sequence[str],
) -> Page:
    """`areas` are named results of `adjusted_sum`, of which the last is the headline."""
    rows = [(name, e["mapped_ha"], e["estimate_ha"], *e["interval_ha"]) for name, e in areas.items()]
    table = pd.DataFrame(rows, columns=["area", "mapped_ha", "estimate_ha", "low_ha", "high_ha"]).round(2)
    shown = table.set_axis(["Area", "Mapped (ha)", "Corrected (ha)", "From", "To"], axis=1)
    name, mapped, estimate, low, high = rows[-1]
    answer = (
        f"The {name} is {estimate:,.0f} ha, with a 95 % interval of {low:,.0f} to {high:,.0f} ha. "
        f"The map has {mapped:,.0f} ha."
    )
    caption = (
        f"From {np.sum(adjusted['counts']):,} labelled points, after Olofsson et al. 2014. The intervals "
        "allow for the chance of the sample, and not for wrong labels."
    )
    sections = [Section("estimates", "Mapped and corrected", charts.estimates(table)), _matrix(adjusted)]
    lead = [Section("areas", "Corrected areas", table, caption, shown=shown)]
    lines, is_simulated = split_credit_lines([credits])
    return Page(title, answer, {}, is_simulated, None, lead, sections, notes, lines)


def _matrix(adjusted: Mapping[str, Any]) -> Section:
    classes = adjusted["classes"]
    table = pd.DataFrame(adjusted["counts"], columns=[f"labelled {name}" for name in classes])
    table.insert(0, "mapped as", list(classes))
    table["user's accuracy"] = [each["ua"] for each in classes.values()]
    table["producer's accuracy"] = [each["pa"] for each in classes.values()]
    caption = f"Counts of points. Accuracies are weighted by area; the overall one is {adjusted['oa']:.1%}."
    return Section("error_matrix", "Error matrix", table, caption)
