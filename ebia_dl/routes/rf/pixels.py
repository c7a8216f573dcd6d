"""The first phase: land cover from a forest of pixels (Wang et al. 2025, §3.2.2)."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely
from sklearn.ensemble import RandomForestClassifier

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import BufferConfig, ForestConfig
from ebia_dl.errors import InputError
from ebia_dl.evaluation.metrics import error_matrix
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.labels.legends import CLASSES, NO_COVER, Cover
from ebia_dl.routes.protocol import LabelledSite, Model, shared_features
from ebia_dl.routes.rf import roads
from ebia_dl.routes.rf.device_choice import faster_device
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import NOT_SAMPLED, stratified_sample
from ebia_dl.tiling.zonal import zonal_means

log = logging.getLogger(__name__)


def fit_pixels(
    config: ForestConfig | BufferConfig, examples: Sequence[LabelledSite], runtime: Runtime
) -> Model:
    """Classifier 1, with its accuracy on the pixels kept back."""
    bands = shared_features(examples, config.radar)
    drawn = []
    for each in examples:
        if each.labels.cover is not None:
            read = partial(_read_pure_pixels, each.labels.cover, each.inputs.stack(bands))
            drawn.append(stratified_sample(read, config.pixels_per_class, each.grid, runtime))
    if not drawn:
        raise InputError(
            f"The route '{config.route}' learns from a land-cover product. Add 'land_cover' to the site."
        )
    truth = np.concatenate([d.strata for d in drawn])
    values = np.concatenate([d.values for d in drawn])
    random, train, test = np.random.default_rng(runtime.seed), [], []
    for cover in Cover:
        members = random.permutation(np.flatnonzero(truth == cover))[: config.pixels_per_class]
        test_count = int(len(members) * config.test_share)
        train += list(members[test_count:])
        test += list(members[:test_count])
    core = _core_of(examples, runtime) if examples[0].site.entity else Cover.BUILT
    _check_classes(np.bincount(truth, minlength=len(Cover)), config.pixels_per_class, core)
    fitted = RandomForestClassifier(config.trees, random_state=runtime.seed, n_jobs=runtime.workers)
    forest = Forest.of(fitted.fit(values[train], truth[train]))
    details = {
        "core": CLASSES[core],
        "land_cover": error_matrix(truth[test], forest.labels(values[test].T), CLASSES),
        "pixel_importances": dict(zip(bands, fitted.feature_importances_.tolist(), strict=True)),
    }
    return Model(config, bands, forest.weights("pixels"), details=details)


def _core_of(examples: Sequence[LabelledSite], runtime: Runtime) -> Cover:
    """The commonest land cover in the outlines. It is to another entity what built land is to a village."""
    totals = np.zeros(len(Cover))
    for example in examples:
        if (cover := example.labels.cover) is not None:
            outlines = example.labels.settlements
            totals += shapely.area(outlines) @ zonal_means(
                outlines, cover.read, len(Cover), cover.grid, runtime
            )
    if not totals.any():
        raise InputError("For an 'entity', the forest needs a 'reference' that lies on the land cover.")
    return Cover(int(totals.argmax()))


def _read_pure_pixels(cover: Raster, features: Raster, tile: Window) -> tuple[Array, Array]:
    values = features.read(tile)
    return np.where(np.isnan(values[0]), NOT_SAMPLED, pure_class(cover, tile)), values


def _check_classes(counts: Array, wanted: int, core: Cover) -> None:
    if not counts[core] or np.count_nonzero(counts) < 2:
        raise InputError(
            f"The land cover has no pure pixels of '{CLASSES[core]}', or of no other class, on the training "
            "ground. Check 'land_cover.legend', or take a larger area."
        )
    if absent := [name for name, count in zip(CLASSES, counts, strict=True) if not count]:
        log.warning("The land cover has no pure pixels of: %s.", ", ".join(absent))
    if thin := [name for name, count in zip(CLASSES, counts, strict=True) if 0 < count < wanted]:
        log.warning("The land cover has under %d pure pixels of: %s.", wanted, ", ".join(thin))


def land_cover(model: Model, inputs: SiteFeatures, runtime: Runtime) -> tuple[Raster, Raster]:
    """The map of eight classes, and that of five without its roads."""
    assert isinstance(model.config, ForestConfig | BufferConfig)
    features = inputs.stack(model.bands)
    forest = Forest.from_weights(model.weights, "pixels")
    key = digest(features.key, *forest.weights("pixels").values())
    samples = (observed_columns(features.read(tile))[1] for tile in inputs.grid.tiles(runtime.tile_size))
    function = partial(_classify, forest, features, faster_device(forest, samples, runtime))
    cover = runtime.compute("land cover", key, inputs.grid, function, fill=NO_COVER)
    core = Cover(CLASSES.index(model.details.get("core", "built")))
    remove = model.config.remove_roads and core == Cover.BUILT
    merge = partial(_merge_classes, cover, core, remove)
    return cover, runtime.compute(
        "road removal", digest(key, core, remove), inputs.grid, merge, fill=NO_COVER
    )


def observed_columns(values: Array) -> tuple[Array, Array]:
    """Which pixels of (feature, y, x) values were seen, and those as (feature, row)."""
    observed = ~np.isnan(values[0])
    columns = values.reshape(len(values), -1)
    return observed, columns if observed.all() else columns.compress(observed.ravel(), 1)


def _classify(forest: Forest, features: Raster, device: str, tile: Window) -> Array:
    observed, columns = observed_columns(features.read(tile))
    cover = np.full(tile.shape, NO_COVER, np.uint8)
    cover[observed] = forest.labels(columns, device)
    return cover


def _merge_classes(cover: Raster, core: Cover, remove_roads: bool, tile: Window) -> Array:
    """The core and built land change places."""
    if not remove_roads:
        swapped = np.arange(NO_COVER + 1, dtype=np.uint8)
        swapped[[core, Cover.BUILT]] = Cover.BUILT, core
        return roads.merge_classes(swapped[cover.read(tile)])
    return roads.remove_roads(roads.merge_classes(cover.read(tile.grow(roads.HALO))))
