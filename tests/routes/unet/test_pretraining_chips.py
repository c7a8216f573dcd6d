"""What pretraining feeds the network."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from builders import GRID, boxes
from scipy import ndimage

from ebia_dl.config import UNetConfig
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.unet.data import robust
from ebia_dl.routes.unet.data.standardising import standardise_image
from ebia_dl.routes.unet.pretraining import alterations, chips, cutting, recolouring, tiles
from ebia_dl.routes.unet.pretraining.real_tiles import RealTile

SQUARE = replace(GRID, height=80, width=90)
WEST, SOUTH, EAST, NORTH = SQUARE.bounds()
VILLAGE = boxes((WEST + 600, NORTH - 1200, WEST + 1080, NORTH - 900))
CONFIG = UNetConfig(encoder="fine_resnet18", jitter=0)


def rng(seed=0):
    return np.random.default_rng(seed)


def stored(path, settlements=VILLAGE, labelled=True, ground=0.1, bands=6):
    """A tile whose settlements are three times as bright as its ground."""
    inside = SQUARE.rasterize(settlements, SQUARE.window) > 0
    composite = np.where(inside, 3 * ground, ground) + rng().uniform(0, 0.01, (1, bands, *inside.shape))
    cover = (np.arange(len(Cover))[:, None, None] == np.where(inside, Cover.BUILT, Cover.CROPS)).astype(float)
    labelled = np.broadcast_to(labelled, inside.shape)
    tiles.write_tile(path, SQUARE, [composite], settlements, labelled, cover, 0.3, built_over=inside)
    return path


def batch_of(source, count=40, size=24):
    drawn = [source.draw(number, size, rng(number)) for number in range(count)]
    return source.prepare({name: torch.from_numpy(np.stack([c[name] for c in drawn])) for name in drawn[0]})


@pytest.mark.parametrize("bands", [6, 4])
def test_the_device_standardises_as_prediction_does(bands):
    composite = np.sort(rng().uniform(0.02, 0.4, (3, 6, 20, 20)).astype(np.float32), 0)
    composite[..., 5:8, 5:9] = np.nan
    quantiles = robust.land_quantiles(rng().uniform(0.02, 0.3, (6, 999)))
    unchanged = {
        "mixing": np.eye(6),
        "shift": np.zeros(6),
        "stretch": np.zeros(6),
        "veil": np.zeros(3),
        "softness": 0,
        "gain": np.ones(6),
        "haze": np.zeros(6),
        "resolution": 20,
    }
    chip = {"reflectance": composite, "quantiles": quantiles, **unchanged}
    batch = {name: torch.tensor(values, dtype=torch.float32)[None] for name, values in chip.items()}
    batch |= {"has_swir": torch.tensor([bands == 6]), "labels": torch.ones(1, 16, 16, 11, dtype=torch.uint8)}
    prepared = recolouring.prepare_batch(batch, robust.COLOUR_CHANNELS)
    expected = standardise_image(
        composite[:, :bands], quantiles[:, :bands, None, None], 20, robust.COLOUR_CHANNELS
    )
    np.testing.assert_allclose(prepared["image"][0], np.nan_to_num(expected), atol=1e-4)
    assert ((prepared["mask_weight"][0] == 0).numpy() == np.isnan(expected[0])).all()
    assert (prepared["mask"][0].numpy()[np.isnan(expected[0])] == NO_COVER).all()


def test_no_channel_depends_on_a_common_gain():
    composite = rng().uniform(0.21, 0.34, (1, 6, 12, 12))  # land, at either gain
    usual, doubled = (
        standardise_image(
            each, robust.land_quantiles(each.reshape(6, -1))[..., None, None], 30, robust.COLOUR_CHANNELS
        )
        for each in (composite / 2, composite)
    )
    np.testing.assert_allclose(usual, doubled, atol=1e-4)


@pytest.mark.parametrize(("warped", "side"), [(False, 28), (True, 28), (False, 100), (True, 100)])
def test_labels_stay_on_their_pixels_however_a_chip_is_turned(tmp_path, warped, side):
    tile = tiles.read_tile(stored(tmp_path / "tile"))
    cut = [cutting.cut_chip(tile, 0, side, warped, rng(seed)) for seed in range(50)]
    for chip in cut:
        is_settled = chip.labels[..., tiles.SETTLEMENT] == tiles.FULL
        assert is_settled.shape == (side, side)
        assert is_settled.any()
        assert ((chip.reflectance[:, :, 0, 0] > 0.2) == is_settled).all()
    assert len({chip.labels.tobytes() for chip in cut}) >= 8


def test_a_village_laid_on_real_ground_keeps_its_contrast_and_its_label(tmp_path):
    rendered = cutting.cut_chip(tiles.read_tile(stored(tmp_path / "rendered")), 0, 40, False, rng())
    empty = stored(tmp_path / "real", VILLAGE[:0], ground=0.25, bands=4)
    laid = alterations.lay_on_ground(
        rendered, cutting.cut_chip(tiles.read_tile(empty), 2, 40, False, rng()), rng()
    )
    is_settled = rendered.labels[..., tiles.SETTLEMENT] > 0
    assert (is_settled == (laid.labels[..., tiles.SETTLEMENT] > 0)).all()
    assert np.median(laid.reflectance[~is_settled]) == pytest.approx(0.255, abs=0.01)
    assert np.median(laid.reflectance[is_settled]) == pytest.approx(0.455, abs=0.01)


def test_a_real_village_is_moved_with_its_label_and_leaves_its_country_behind(tmp_path):
    village = cutting.cut_chip(tiles.read_tile(stored(tmp_path / "real", bands=4)), 0, 60, False, rng())
    village.labels[..., tiles.BUILT_OVER] = 0
    village.labels[..., tiles.COVER] = 0  # so that the land cover shows which ground came along
    ground = cutting.cut_chip(
        tiles.read_tile(stored(tmp_path / "other", VILLAGE[:0], ground=0.25)), 2, 60, False, rng()
    )
    moved = alterations.lay_on_ground(alterations.with_surroundings(village, rng()), ground, rng())
    is_settled = village.labels[..., tiles.SETTLEMENT] > 0
    assert (is_settled == (moved.labels[..., tiles.SETTLEMENT] > 0)).all()
    assert moved.reflectance[is_settled].min() > 0.38
    assert moved.reflectance.shape[-1] == moved.quantiles.shape[-1] == 4
    assert 0.5 < moved.labels[..., tiles.COVER].any(-1).mean() < 1 - 1.2 * is_settled.mean()


def test_built_ground_gets_other_colours_and_the_country_keeps_its_own(tmp_path):
    chip = cutting.cut_chip(tiles.read_tile(stored(tmp_path / "tile")), 0, 60, False, rng())
    is_built = chip.labels[..., tiles.BUILT_OVER] > 0
    is_far = ~ndimage.maximum_filter(is_built, 7)
    gains = np.array(
        [alterations.retinted(chip, rng(seed), 0.3).reflectance / chip.reflectance for seed in range(40)]
    )
    assert (gains[:, is_far] == 1).all()
    low, high = np.percentile(np.median(gains[:, is_built, 0, 0], 1), [10, 90])
    assert low < 0.9 and high > 1.2


def test_by_default_a_town_of_another_colour_keeps_its_grain(tmp_path):
    """An even, light town looks like thin cloud, which the network would then map."""
    chip = cutting.cut_chip(tiles.read_tile(stored(tmp_path / "tile")), 0, 60, False, rng())
    grain = rng().uniform(0.5, 1.5, chip.reflectance.shape)
    grainy = replace(chip, reflectance=grain * chip.reflectance)
    for seed in range(20):
        plain, tinted = (
            alterations.retinted(each, rng(seed), chips.PretrainingChips.evened) for each in (chip, grainy)
        )
        np.testing.assert_allclose(tinted.reflectance, grain * plain.reflectance, rtol=1e-4)


def test_rendered_and_real_chips_are_warped_alike(tmp_path, monkeypatch):
    """Or doubled pixels would tell the network which ground is real, and most of that is open country."""
    rendering, real = stored(tmp_path / "rendered"), RealTile(stored(tmp_path / "real", bands=4), 1, 1)
    warped, cut = {6: [], 4: []}, cutting.cut_chip

    def recorded(tile, kind, side, is_warped, random):
        warped[tile.quantiles.shape[-1]].append(is_warped)
        return cut(tile, kind, side, is_warped, random)

    monkeypatch.setattr(chips, "cut_chip", recorded)
    batch_of(chips.PretrainingChips(chips.Renderings(lambda _: rendering, "", 1), [real], 0.3, CONFIG), 300)
    assert 0.2 < np.mean(warped[6]) == pytest.approx(np.mean(warped[4]), abs=0.1)


def test_a_chip_is_also_seen_against_the_statistics_of_a_far_more_varied_site():
    quantiles = robust.land_quantiles(rng().uniform(0.05, 0.15, (6, 999)))
    drawn = [recolouring.draw_colours(0, rng(seed), is_plain=seed >= 200) for seed in range(300)]
    batch = {name: torch.from_numpy(np.stack([each[name] for each in drawn])) for name in drawn[0]}
    batch |= {"quantiles": torch.from_numpy(quantiles).expand(300, -1, -1), "has_swir": torch.ones(300) > 0}
    _, shaken = recolouring.recolour(torch.ones(300, 3, 6, 4, 4), torch.ones(300, 1, 4, 4) > 0, batch)
    stretch = (shaken[:, 3, 2] - shaken[:, 1, 2]) / (quantiles[3, 2] - quantiles[1, 2])
    assert (stretch[:200] > 2).float().mean() > 0.15
    assert ((stretch[200:] - 1).abs() < 1e-4).all()
    assert (shaken[:, 0] < shaken[:, 2]).all()


def test_real_chips_come_in_their_share_and_unlabelled_ground_has_no_weight(tmp_path, monkeypatch):
    monkeypatch.setattr(chips, "ON_REAL_GROUND", 0)
    rendering = stored(tmp_path / "rendered")
    real = RealTile(stored(tmp_path / "real", VILLAGE[:0], labelled=False, bands=4), 0, 1)
    source = chips.PretrainingChips(chips.Renderings(lambda _: rendering, "", 1), [real], 0.25, CONFIG)
    batch = batch_of(source, 200)
    is_real = batch["mask_weight"].sum((1, 2)) == 0
    assert is_real.float().mean() == pytest.approx(0.25, abs=0.08)
    assert batch["image"].isfinite().all()
    assert (batch["image"][is_real, robust.CHANNELS.index("lacks_swir")] == 1).all()
    assert torch.equal(batch["image"][:5], batch_of(source, 5)["image"])  # whatever the batch


def test_a_chip_at_a_settlement_is_cut_from_a_tile_that_has_one(tmp_path):
    rendering = stored(tmp_path / "rendered", VILLAGE[:0])
    real = [RealTile(rendering, 0, 100), RealTile(stored(tmp_path / "real"), 1, 1)]
    source = chips.PretrainingChips(
        chips.Renderings(None, "", 1), real, 1, replace(CONFIG, focus=1, decoys=0)
    )
    assert (batch_of(source)["mask_settlement"].sum((1, 2)) > 0).float().mean() > 0.95


def test_fresh_renderings_take_the_place_of_the_oldest():
    pool = chips.Renderings(lambda number: number, "", count=3, fresh_every=10, first=1)
    drawn = {chip: {pool.pick(chip, rng(seed)) for seed in range(40)} for chip in (0, 9, 10, 55)}
    assert drawn == {0: {1, 2, 3}, 9: {1, 2, 3}, 10: {2, 3, 4}, 55: {6, 7, 8}}


def test_a_tile_gives_back_its_outlines(tmp_path):
    outlines = SQUARE.to_map(tiles.read_settlements(stored(tmp_path / "tile")))
    assert shapely.equals(outlines, VILLAGE).all()


def test_thin_cloud_brightens_the_ground_and_leaves_unknown_only_the_settlements_that_it_hides(tmp_path):
    chip = cutting.cut_chip(tiles.read_tile(stored(tmp_path / "a")), 0, 40, False, rng())
    is_settled, lost = chip.labels[..., tiles.SETTLEMENT] > 0, []
    for seed in range(20):
        veiled = alterations.under_ripples(chip, rng(seed))
        assert (veiled.reflectance - chip.reflectance)[~is_settled].min() >= 0
        np.testing.assert_equal(veiled.labels[~is_settled], chip.labels[~is_settled])
        lost.append((veiled.labels[is_settled, tiles.WEIGHT] == 0).mean())
    assert min(lost) == 0 and max(lost) > 0.5
