"""Rank the post-processings of candidates for `world` on the tuning ground. No test ground is read.

    python scripts/choose_postprocess.py DATA world runs/world/candidate

The `measure` is the geometric mean of five figures: area IoU and villages found in India, and the mean F1 in
Angola, at Aquileia and on simulated sites. Those that map 1 % of India's open country or more are left out.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import corpus
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from change_accuracy import rendered, with_fates
from ground import places
from scipy.stats import gmean
from train_world import split

import ebia_dl
from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import THRESHOLDS, accuracies, counts
from ebia_dl.geo.polygons import dissolve
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.reference import read_labels
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.inference import features_for, run_inference
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.routes.protocol import Bundle
from ebia_dl.tiling.raster import Raster, in_memory
from ebia_dl.tiling.runtime import Runtime, default_cache

CUT_OFFS, CONFIDENCES = (0.42, 0.5, 0.58, 0.66), (0.65, 0.7, 0.725, 0.75, 0.775, 0.8, 0.825, 0.85)
OVERLAPS = THRESHOLDS[::2]  # the IoUs at which F1 is taken
STANDING = {1990: ("mapped", "old", "cleared"), 2020: ("mapped", "old", "added", "built")}
MIN_AREA_HA, MOST_OPEN_MAPPED = 2, 0.01


@dataclass(frozen=True)
class Ground:
    kind: str
    score: Raster
    truth: Array  # outlines; in India, the probability of built ground
    area: shapely.Geometry | None = None


def tuning_ground(bundle: Bundle, data: Path, work: Path, runtime: Runtime) -> Iterator[Ground]:
    def score_of(inputs: SiteFeatures) -> Raster:
        score = bridge_gaps(run_inference(bundle, inputs, runtime)[0].score, inputs.imagery.mask_area)
        return in_memory(score.read(score.grid.window), score.grid)

    for place in places(data, work / "ground"):
        if place.use == "tuning" and place.has_outlines:
            inputs = features_for(bundle, place.site, runtime)
            labels = read_labels(place.site, inputs.grid, inputs.imagery.area, runtime)
            kind = place.site.name.partition("_")[0]
            yield Ground(kind, score_of(inputs), labels.settlements, labels.labelled_area)
    for seed, path in enumerate(split(data / "landscapes")[1]):
        folder = rendered(path, seed, with_fates, work / path.stem)
        villages = gpd.read_file(folder / "villages.gpkg")
        for year, forms in STANDING.items():
            site = replace(ebia_dl.load_site(folder), year=year, reference=None)
            score = score_of(features_for(bundle, site, runtime))
            standing = villages[villages["form"].isin(forms)].to_crs(score.grid.crs)
            yield Ground("simulated", score, dissolve(standing.geometry.to_numpy()))
    for chip in corpus.corpus_places(data, "tuning"):
        if chip.is_indian:
            inputs = features_for(bundle, chip.site(runtime.scratch), runtime)
            yield Ground("India", score_of(inputs), chip.labels()[0])


def figures(grounds: Sequence[Ground], maps: Sequence[Array]) -> dict[str, float]:
    indian, matched = [], {}
    for ground, polygons in zip(grounds, maps, strict=True):
        if ground.kind == "India":
            grid = ground.score.grid
            indian.append(corpus.pixel_counts(grid.rasterize(polygons, grid.window) > 0, ground.truth))
        else:
            matching = match(polygons, ground.truth, MIN_AREA_HA, ground.area)
            matched.setdefault(ground.kind, []).append([counts(matching, iou) for iou in OVERLAPS])
    found = {
        kind: np.mean([accuracies(*sums)[2] for sums in np.sum(rows, 0)]) for kind, rows in matched.items()
    }
    india = corpus.pooled_scores(pd.DataFrame(indian).sum().to_frame().T).iloc[0]
    found |= india[["area IoU", "found"]].to_dict()
    return found | {"open mapped": india["open country mapped"], "measure": gmean(list(found.values()))}


def ranking(grounds: Sequence[Ground], runtime: Runtime) -> pd.DataFrame:
    rows = []
    for threshold in CUT_OFFS:
        config = PostprocessConfig(threshold=threshold, closing_m=0, smoothing_m=0, min_confidence=0)
        found = [extract_settlements(each.score, config, runtime) for each in grounds]
        for confidence in CONFIDENCES:
            maps = [each.polygons[each.is_kept(replace(config, min_confidence=confidence))] for each in found]
            rows.append({"threshold": threshold, "min_confidence": confidence, **figures(grounds, maps)})
    table = pd.DataFrame(rows)
    return table[table["open mapped"] < MOST_OPEN_MAPPED].sort_values("measure", ascending=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("checkpoints", nargs="+")
    parser.add_argument("--out", type=Path, default=Path("runs/change_accuracy"), help="of simulated sites")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # each scene lacks a cloud mask, and would say so
    with tempfile.TemporaryDirectory() as scratch:
        runtime = Runtime(default_cache(), Path(scratch))
        for checkpoint in args.checkpoints:
            grounds = list(tuning_ground(load_bundle(checkpoint), args.data, args.out, runtime))
            print(checkpoint, ranking(grounds, runtime).head(8).round(3).to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()
