"""Percentiles, forests, objects and scoring."""

import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from sklearn.ensemble import RandomForestClassifier

from benchmarks.bench import Bench, largest_difference, race
from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.bootstrap import metrics_by_map
from ebia_dl.evaluation.matching import match
from ebia_dl.imagery.features import percentiles as ours
from ebia_dl.imagery.features.composite import PERCENTILES
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.rf.object_features import FEATURES, describe_objects
from ebia_dl.routes.rf.objects import find_objects
from ebia_dl.routes.rf.pixels import land_cover
from ebia_dl.tiling.sampling import stratified_sample
from tests.plain_semantics import plain_semantics


def percentiles(bench: Bench) -> None:
    """60 dates of 512 × 512 pixels, with 30 % gaps."""
    random, shares = np.random.default_rng(0), np.array(PERCENTILES) / 100
    stack = random.random((60, 512 * 512), np.float32)
    stack[random.random(stack.shape) < 0.3] = np.nan
    strips = [part.copy() for part in np.array_split(stack, 4 * bench.runtime.workers, axis=1)]
    contenders = {
        "ebia-dl": lambda: np.hstack(
            list(bench.runtime.map(partial(ours.percentiles_over_time, levels=PERCENTILES), strips, ""))
        )
    }
    with suppress(ImportError):
        import fastnanquantile

        contenders["fastnanquantile"] = lambda: fastnanquantile.nanquantile(stack, shares, axis=0)
    with suppress(ImportError):
        import numbagg

        contenders["numbagg"] = lambda: numbagg.nanquantile(stack, shares, axis=0)
    race(contenders, largest_difference)
    race(
        {"ebia-dl": contenders["ebia-dl"], "numpy": lambda: np.nanpercentile(stack, PERCENTILES, axis=0)},
        largest_difference,
        1,
    )


def forest(bench: Bench) -> None:
    """The paper's pixel forest, on every pixel of the demo's site."""
    composite = bench.example.inputs.make_composite()
    cover, runtime = bench.example.labels.cover, bench.runtime
    assert cover is not None
    drawn = stratified_sample(
        lambda tile: (pure_class(cover, tile), composite.read(tile)), 352, cover.grid, runtime
    )
    model = RandomForestClassifier(200, random_state=0, n_jobs=-1).fit(drawn.values, drawn.strata)
    columns = composite.read(cover.grid.window).reshape(len(composite.names), -1)
    rows, parts = columns.T.copy(), [part.copy() for part in np.array_split(columns, runtime.workers, axis=1)]
    labels = partial(Forest.of(model).labels, device=runtime.device)
    contenders = {
        "ebia-dl": lambda: np.concatenate(list(runtime.map(labels, parts, ""))),
        "scikit-learn": lambda: model.predict(rows),
    }
    with suppress(ImportError):
        import treelite

        imported = treelite.sklearn.import_model(model)
        contenders["treelite"] = lambda: (
            treelite.gtil.predict(imported, rows).reshape(len(rows), -1).argmax(1)
        )
    with suppress(ImportError):
        import onnxruntime
        import skl2onnx

        graph = skl2onnx.to_onnx(model, rows[:1], options={"zipmap": False})
        session = onnxruntime.InferenceSession(graph.SerializeToString())
        contenders["ONNX Runtime"] = lambda: session.run(None, {"X": rows})[0]
    with suppress(ImportError):
        from sklearnex import ensemble

        own = ensemble.RandomForestClassifier(200, random_state=0, n_jobs=-1).fit(drawn.values, drawn.strata)
        contenders["scikit-learn-intelex, own trees"] = lambda: own.predict(rows)
    race(contenders, lambda first, other: f"{(first != other).sum()} of {len(first)} labels differ")


def objects(bench: Bench) -> None:
    """On the land cover that the forest maps at the demo's site."""
    cover = land_cover(load_bundle(bench.bundle("rf")).model, bench.example.inputs, bench.runtime)[1]

    def on_the_raster() -> Array:
        runtime = replace(bench.runtime, scratch=bench.runtime.scratch / uuid.uuid4().hex)
        return describe_objects(find_objects(cover, 4, runtime), 30, runtime).features[:, 1:].T

    def with_polygons() -> Array:
        return plain_semantics(cover.read(cover.grid.window), cover.grid, 30)[list(FEATURES)].to_numpy(
            np.float32
        )

    race({"ebia-dl": on_the_raster, "geopandas": with_polygons}, largest_difference, 2)


def scoring(bench: Bench) -> None:
    """Matching, both rules, and their intervals."""

    def contender(count: int) -> partial[object]:
        random = np.random.default_rng(0)
        places = np.stack(np.divmod(np.arange(count), int(count**0.5)), 1) * 800.0
        mapped, reference = (
            shapely.buffer(
                shapely.points(places + random.normal(0, 40, places.shape)), random.uniform(80, 250, count)
            )
            for _ in range(2)
        )
        return partial(
            lambda: metrics_by_map({"map": match(mapped, reference, 2)}, None, bench.example.grid.crs)
        )

    race({f"{count:,} settlements": contender(count) for count in (10_000, 100_000)}, rounds=2)
