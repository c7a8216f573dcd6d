"""The pretrained model: what it takes, how it is fine-tuned, and when it says not to trust it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
import torch
from builders import FIXTURES, GRID, ROOT, flat, prepared, read, scene, site_of
from scipy import ndimage

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.inference import features_for
from ebia_dl.routes.trust import trust_by_cell
from ebia_dl.routes.unet.data.images import robust_image
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.training import adaptation
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.raster import in_memory
from ebia_dl.tiling.resample import downsample, upsample


@pytest.fixture(scope="module")
def medians(site, tmp_path_factory):
    composite = prepared(site, tmp_path_factory.mktemp("composite"))
    return np.stack([composite[f"{role}_p50"] for role in ROLES])


@pytest.fixture
def mapped(site, runtime, tmp_path):
    """Maps one scene of the simulated site, and gives its strict F1 and its trust."""

    def run(bands, finer=1, name="scene"):
        path, out = tmp_path / f"{name}.tif", tmp_path / name
        write_raster(path, bands.astype(np.float32), fetch_imagery(site, runtime).grid.finer(finer))
        roles = dict(zip(ROLES, range(1, len(bands) + 1), strict=False))
        ebia_dl.predict(site_of({"path": path, "date": "2020-06-01", "bands": roles, "scale": 1}), out=out)
        scores = ebia_dl.evaluate(out / "settlements.gpkg", site.reference, min_area_ha=2)
        return scores["strict"]["f1_50"], json.loads((out / "trust.json").read_text())

    return run


def test_world_is_small_saw_no_scored_label_and_credits_its_data():
    folder, sites = ROOT / "checkpoints/world", load_bundle("world").sites
    assert sum(file.stat().st_size for file in folder.iterdir()) < 15e6
    scored = {"wageningen", "juelich", "beetzsee", "crete", "illinois", "vega_baja", "nanjing", "ibirite"}
    assert not scored & {site.name for site in sites}
    # Of these it knows the imagery alone, with an earlier model's map as the labels.
    taught = {site.name for site in sites if site.name.startswith("taught_")}
    assert taught == {"taught_illinois", "taught_wageningen", "taught_zamora"}
    credits = " ".join({credit for site in sites for credit in site.credits})
    assert all(word in credits for word in ("ODbL", "WorldCover", "Landsat", "Copernicus"))


def test_it_maps_settlements_and_land_cover_from_a_time_series_by_default(site, tmp_path):
    ebia_dl.predict(replace(site, reference=None, land_cover=None), out=tmp_path)
    assert (
        ebia_dl.evaluate(tmp_path / "settlements.gpkg", site.reference, min_area_ha=2)["strict"]["f1_50"]
        > 0.7
    )
    with rasterio.open(site.land_cover.path) as file:
        truth, cover = file.read(1)[1::3, 1::3], read(tmp_path / "landcover.tif")[0]
    for each in (Cover.BUILT, Cover.CROPS):
        assert (cover[truth == each] == each).mean() > 0.5


@pytest.mark.parametrize("kind", ["no SWIR", "10 m", "another calibration"])
def test_it_takes_other_imagery(mapped, medians, kind):
    bands, finer = {
        "no SWIR": (medians[:4], 1),
        "10 m": (ndimage.zoom(medians, (1, 3, 3), order=1, grid_mode=True, mode="nearest"), 3),
        "another calibration": (0.6 * medians + 0.05, 1),
    }[kind]
    assert mapped(bands, finer)[0] > 0.5


def test_it_adapts_to_a_site_without_its_labels(site, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptation, "TRAINER", replace(adaptation.TRAINER, max_steps=20, batch_size=4))
    for adapt in (False, True):
        ebia_dl.predict(
            replace(site, reference=None, land_cover=None), out=tmp_path / str(adapt), adapt=adapt
        )
    assert (read(tmp_path / "False/probability.tif") != read(tmp_path / "True/probability.tif")).any()
    assert (read(tmp_path / "False/landcover.tif") == read(tmp_path / "True/landcover.tif")).mean() > 0.8
    scores = ebia_dl.evaluate(tmp_path / "True/settlements.gpkg", site.reference, min_area_ha=2)
    assert scores["strict"]["f1_50"] > 0.7
    with pytest.raises(InputError, match="adapt: only world"):
        ebia_dl.predict(site, FIXTURES / "format_3/unet", tmp_path, adapt=True)


def test_pixels_that_are_too_coarse_are_refused(site, tmp_path):
    with pytest.raises(InputError, match=r"site\.resolution=30"):
        ebia_dl.predict(replace(site, resolution=60), out=tmp_path)


def test_trust_falls_with_the_score(mapped, medians, caplog):
    good_score, good = mapped(medians, name="good")
    assert good["trust"] > 0.7 and good["doubts"] == []
    noise = np.random.default_rng(0).normal(0, medians.std((1, 2), keepdims=True), medians.shape)
    poor_score, poor = mapped(
        (ndimage.gaussian_filter(medians, 3, axes=(1, 2)) + noise).clip(0.01), name="poor"
    )
    assert poor_score < good_score / 2
    assert poor["trust"] < good["trust"] / 2
    assert poor["doubts"][0] in caplog.text


def test_an_empty_map_is_warned_of(tmp_path, caplog):
    scene(tmp_path / "in", flat())
    assert ebia_dl.predict(site_of(tmp_path / "in"), out=tmp_path / "out").empty
    assert "is empty: 0 settlements" in caplog.text
    assert json.loads((tmp_path / "out/trust.json").read_text())["trust"] == 0


def test_trust_is_how_sure_the_model_is_of_what_it_maps_however_few_the_villages(runtime):
    def trust(side, probability):
        score = np.full(GRID.window.shape, 0.2, np.float32)
        score[10 : 10 + side, 10 : 10 + side], score[0] = probability, np.nan
        return [cell.trust for cell in trust_by_cell(in_memory(score, GRID), runtime)]

    assert [trust(20, probability) for probability in (1, 0.8, 0.4)] == [[1], [0.6], []]
    assert trust(2, 0.8) == trust(20, 0.8)


def test_a_large_sure_town_does_not_hide_a_part_where_the_model_is_unsure(runtime):
    grid, score = replace(GRID, height=100, width=1000), np.zeros((100, 1000), np.float32)
    score[:, :200], score[40:60, 900:920] = 0.99, 0.6
    worst = min(trust_by_cell(in_memory(score, grid), runtime), key=lambda cell: cell.trust)
    assert (worst.trust, worst.settled_ha) == (0.2, 36)
    assert shapely.box(*worst.bounds).contains(grid.box(Window(40, 900, 20, 20)))
    assert worst.bounds[2] - worst.bounds[0] <= 10_000


def test_the_halo_covers_all_that_the_network_sees(site, runtime):
    bundle = load_bundle("world")
    image = robust_image(features_for(bundle, site, runtime), bundle.model.bands)
    predictor = Predictor(bundle.model, bundle.model.config, image, "cpu")
    predictor.dtype = torch.float32
    whole, part = predictor(image.raster.grid.window)[0], predictor(Window(48, 48, 56, 56))[0]
    assert np.ptp(part) > 0.5
    np.testing.assert_allclose(part, whole[48:104, 48:104], atol=1e-3)


def test_coarsening_skips_gaps_and_refining_restores_a_slope():
    slope = np.add.outer(np.arange(40), 2 * np.arange(50)).astype(np.float32)
    coarse, inner = downsample(in_memory(slope, GRID), 2), Window(4, 4, 20, 20)
    np.testing.assert_allclose(upsample(coarse, GRID, inner, bilinear=True), slope[4:24, 4:24], atol=1e-4)
    slope[0, 0] = np.nan
    on_blocks = replace(GRID, west=600_000, north=5_700_000)
    assert downsample(in_memory(slope, on_blocks), 2).read(Window(0, 0, 1, 1)) == (1 + 2 + 3) / 3
