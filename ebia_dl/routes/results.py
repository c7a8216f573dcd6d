"""A finished map, and maps with their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd

from ebia_dl.evaluation.matching import Matching
from ebia_dl.routes.protocol import Bundle, Prediction, TrainingSite
from ebia_dl.routes.trust import Trust


@dataclass(frozen=True)
class SettlementMap:
    """One route's or product's settlements."""

    table: gpd.GeoDataFrame
    prediction: Prediction | None = None
    bundles: Sequence[Bundle] = ()  # one a fold
    trust: Trust | None = None
    pictures: Sequence[Path] = ()  # of each fold's validation

    @property
    def seen_sites(self) -> Sequence[TrainingSite]:
        """Those whose labels may have shaped the map of their own ground.

        With a model for each fold, these are only the sites of the model that they started from.
        """
        if not self.bundles:
            return ()
        return self.bundles[0].sites[1:] if len(self.bundles) > 1 else self.bundles[0].sites


@dataclass(frozen=True)
class ScoredMaps:
    maps: Mapping[str, SettlementMap]
    matchings: Mapping[str, Matching]
    metrics: Mapping[str, Any]  # the content of metrics.json
