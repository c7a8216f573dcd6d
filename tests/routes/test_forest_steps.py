"""The steps of the hierarchical route, against the paper and plain oracles."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from builders import GRID
from scipy import ndimage
from skimage.measure import label
from sklearn.ensemble import RandomForestClassifier

from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.rf import roads, samples
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.rf.object_features import FEATURES, describe_objects
from ebia_dl.routes.rf.objects import find_objects
from ebia_dl.routes.rf.route import include_adjacent_built
from ebia_dl.routes.rf.voting_gpu import tensor_vote
from ebia_dl.tiling.raster import in_memory
from tests.plain_semantics import plain_semantics

BUILT, CROPS, TREES = Cover.BUILT, Cover.CROPS, Cover.TREES


def fields():
    return np.full(GRID.window.shape, CROPS, np.uint8)


def patchwork(seed):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).random((4, *GRID.window.shape)), (0, 0.8, 0.8)
    )
    return np.array([BUILT, CROPS, TREES, NO_COVER], np.uint8)[noise.argmax(0)]


def without_roads(cover):
    return roads.remove_roads(np.pad(cover, roads.HALO, constant_values=NO_COVER))


def surveyed(cover, runtime, connectivity=4):
    objects = find_objects(in_memory(cover, GRID, NO_COVER), connectivity, runtime)
    return objects, describe_objects(objects, 30, runtime)


def test_eight_classes_merge_to_five():
    assert list(roads.merge_classes(np.array([*range(8), NO_COVER]))) == [0, 1, 1, 0, 4, 1, 6, 7, NO_COVER]


def test_a_straight_road_is_removed_and_a_crossroads_and_a_village_stay():
    cover = fields()
    cover[10] = cover[:, 10] = cover[25:32, 25:32] = BUILT
    result = without_roads(cover)
    assert (result[10, 15:45] == CROPS).all()
    assert result[10, 10] == BUILT
    assert (result[25:32, 25:32] == BUILT).all()


@pytest.mark.parametrize("seed", range(3))
def test_road_removal_equals_measuring_the_angles(seed):
    cover = np.pad(patchwork(seed), 2, constant_values=NO_COVER)
    expected = cover.copy()
    for row, col in np.argwhere(cover == BUILT):
        steps = np.argwhere(cover[row - 2 : row + 3, col - 2 : col + 3] == BUILT) - 2
        angles = np.sort(np.degrees(np.arctan2(*steps[np.abs(steps).max(1) == 2].T)))
        gaps = np.diff(angles, append=angles[:1] + 360)
        around = [c for c in cover[row - 1 : row + 2, col - 1 : col + 2].flat if c not in (BUILT, NO_COVER)]
        if (gaps > 90.001).sum() >= 2 and around:
            expected[row, col] = np.bincount(around).argmax()
    assert (expected != cover).any()
    assert (roads.remove_roads(cover) == expected[2:-2, 2:-2]).all()


@pytest.mark.parametrize("connectivity", [4, 8])
def test_objects_are_whole_across_tiles(runtime, connectivity):
    objects, _ = surveyed(cover := patchwork(0), replace(runtime, tile_size=7), connectivity)
    assert (objects.ids.read(GRID.window) == label(cover, NO_COVER, connectivity=connectivity // 4)).all()


def test_the_features_of_the_papers_table_2(runtime):
    cover = fields()
    cover[10:13, 10:15] = TREES
    cover[9:15, 4:9] = cover[10:14, 16:21] = BUILT
    objects, semantics = surveyed(cover, runtime)
    own = objects.ids.read(Window(10, 10, 1, 1)).item()
    assert list(semantics.features[:, own]) == pytest.approx([0, 13500, 2, 0.375, 0.3, 27000, 45000])


@pytest.mark.parametrize("tile_size", [9, 512])
def test_the_features_equal_those_of_polygons(runtime, tile_size):
    _, semantics = surveyed(cover := patchwork(tile_size), replace(runtime, tile_size=tile_size))
    expected = plain_semantics(cover, GRID, 30)[list(FEATURES)].to_numpy(float)
    np.testing.assert_allclose(semantics.features[:, 1:].T, expected, rtol=1e-6, atol=1e-3)


def test_built_objects_beside_a_settlement_are_added_back_but_not_theirs(runtime):
    cover = fields()
    cover[10, [10, 12, 14]] = BUILT
    _, semantics = surveyed(cover, runtime)
    assert list(include_adjacent_built(np.array([0, 0, 0.9, 0.1, 0.2]), semantics)[2:]) == [0.9, 0.9, 0.2]


def test_an_object_is_settlement_when_over_half_lies_inside(runtime):
    cover = fields()
    cover[5, 0:4] = cover[10, 1:5] = BUILT
    village = geometry_array([GRID.box(Window(0, 2, 20, 10))])
    labels = Labels(village, GRID.box(), 0, None, geometry_array([]), np.empty(0, bool))
    ids, truth = samples.label_by_reference(surveyed(cover, runtime)[0], labels, runtime)
    assert (list(ids), list(truth)) == ([1, 2, 3], [False, False, True])
    ids, _ = samples.label_by_reference(
        surveyed(cover, runtime)[0], labels.without(shapely.box(*GRID.bounds(Window(8, 0, 5, 9)))), runtime
    )
    assert list(ids) == [1, 2]


@pytest.fixture(scope="module", params=[(8, 40), (2, 15)], ids=["many classes", "mixed leaves"])
def fitted(request):
    """Coarse values give ties, and values that lie exactly on a threshold."""
    (classes, trees), random = request.param, np.random.default_rng(0)
    values = random.integers(0, 3 * classes, (2100, 4)).astype(np.float32) / 10
    truth = (values[:, 0] * 3 + random.normal(0, 1, len(values))).astype(int) % classes
    unseen = np.concatenate([values[1000:], values[1000:] + np.float32(0.05)])
    return RandomForestClassifier(trees, random_state=0).fit(values[:1000], truth[:1000]), unseen


def test_the_flat_forest_gives_scikit_learns_labels_and_probabilities(fitted):
    model, values = fitted
    forest = Forest.of(model)
    assert (forest.labels(values.T) == model.predict(values)).all()
    assert (forest.probability(values.T) == model.predict_proba(values)[:, -1]).all()
    assert forest.labels(values[:0].T).shape == (0,)


def test_deep_trees_with_more_thresholds_than_16_bits_count_give_scikit_learns_answers():
    random = np.random.default_rng(0)
    values, truth = random.random((40_000, 1), np.float32), random.integers(0, 8, 40_000)
    model = RandomForestClassifier(3, random_state=0, max_depth=400).fit(values, truth)
    assert len(np.unique(np.concatenate([tree.tree_.threshold for tree in model]))) > 2**15
    unseen = random.random((700, 1), np.float32)
    assert (Forest.of(model).labels(unseen.T) == model.predict(unseen)).all()


def test_trees_that_are_one_leaf_vote_too():
    values = np.zeros((6, 2), np.float32)
    model = RandomForestClassifier(9, random_state=0).fit(values, [0, 1, 1, 1, 1, 1])
    assert (Forest.of(model).probability(values.T) == model.predict_proba(values)[:, 1]).all()


def test_the_tensor_forest_gives_them_too_and_stays_on_its_device(fitted):
    model, values = fitted
    arrays = list(vars(Forest.of(model)).values())[1:]
    with torch.device("meta"):  # where a tensor would land that is made with no device
        every_tree, early = (tensor_vote(values.T, *arrays, early, "cpu") for early in (False, True))
    assert (every_tree.T / len(model) == model.predict_proba(values)).all()
    assert (model.classes_[early.argmax(0)] == model.predict(values)).all()
    assert tensor_vote(values[:0].T, *arrays, True, "cpu").shape == (len(model.classes_), 0)
