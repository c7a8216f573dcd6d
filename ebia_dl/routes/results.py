"""A finished map, and maps with their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd

from ebia_dl.evaluation.matching import Matching
from ebia_dl.routes.protocol import Bundle, Prediction
from ebia_dl.routes.trust import Trust


@dataclass(frozen=True)
class SettlementMap:
    """One route's or product's settlements."""

    table: gpd.GeoDataFrame
    prediction: Prediction | None = None
    bundles: Sequence[Bundle] = ()  # one a fold
    trust: Trust | None = None
    pictures: Sequence[Path] = ()  # of each fold's validation


@dataclass(frozen=True)
class ScoredMaps:
    maps: Mapping[str, SettlementMap]
    matchings: Mapping[str, Matching]
    metrics: Mapping[str, Any]  # the content of metrics.json
