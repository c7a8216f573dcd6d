import re
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import torch
from builders import prepared, read
from rasterio.features import geometry_mask, shapes

import ebia_dl
from ebia_dl.config import ThresholdConfig, UNetConfig
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import accuracies, counts
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.routes.threshold.features import make_features
from ebia_dl.routes.unet.inference import predictor as inference
from ebia_dl.routes.unet.training import resumable as training


@pytest.fixture
def sites(shared):
    return shared / "sites"


@pytest.mark.parametrize(
    ("name", "seen"),
    [("wageningen", 0.9), ("juelich", 0.99), ("beetzsee", 0.99), ("illinois", 0.99), ("vega_baja", 0.9)],
)
def test_every_site_prepares(sites, tmp_path, name, seen):
    composite = prepared(sites / name, tmp_path)
    assert len(composite) == 33 + 1
    assert (composite["count"] > 0).mean() > seen
    assert 0.05 < np.nanmedian(composite["nir_p50"]) < 0.5


def top_of_atmosphere(mtl):
    """Every third pixel of a TM scene, read with no help from the package."""
    stated = dict(re.findall(r"(\w+) = (.*)", mtl.read_text()))

    def layer(name):
        return read(str(mtl).replace("MTL.txt", f"{name}.TIF"))[0, ::3, ::3]

    quality, bands = layer("QA_PIXEL"), []
    clear = (quality != 0) & (quality & 0b111111 == 0) & (layer("QA_RADSAT") & 0b1001011111 == 0)
    for number in (1, 2, 3, 4, 5, 7):
        scale, offset = (float(stated[f"REFLECTANCE_{term}_BAND_{number}"]) for term in ("MULT", "ADD"))
        counts = layer(f"B{number}")
        clear &= (counts > 0) & (counts < 255)
        bands.append((counts * scale + offset) / np.sin(np.radians(float(stated["SUN_ELEVATION"]))))
    return np.where(clear, bands, np.nan)


@pytest.mark.filterwarnings("ignore:All-NaN slice")  # numpy, on pixels never seen
@pytest.mark.slow
def test_the_56_dates_of_crete_agree_with_numpy(sites, tmp_path):
    site = replace(ebia_dl.load_site(sites / "crete"), composite={"margin_months": 12, "max_cloud": 100})
    composite = {name: values[::3, ::3] for name, values in prepared(site, tmp_path).items()}
    blue, _, red, nir, swir1, _ = np.stack(list(map(top_of_atmosphere, sites.glob("crete/**/*_MTL.txt"))), 1)
    assert len(nir) == 56
    assert (composite["count"] == (~np.isnan(nir)).sum(0)).all()
    ndmi = ((nir - swir1) / (nir + swir1)).clip(-1, 1)
    for name, values in {"blue": blue, "red": red, "nir": nir, "ndmi": ndmi}.items():
        expected = np.nanpercentile(values, [20, 50, 80], axis=0)
        np.testing.assert_allclose([composite[f"{name}_p{p}"] for p in (20, 50, 80)], expected, atol=1e-4)


@pytest.mark.slow
def test_a_short_comparison_at_juelich(sites, tmp_path):
    models = {
        "unet": {"route": "unet", "flips": False},
        "rf_all_labels": {"route": "rf", "trees": 30, "objects_per_class": None},
    }
    scores = ebia_dl.compare(
        sites / "juelich", tmp_path, models=models, trainer={"max_steps": 30, "batch_size": 8}
    )["models"]
    assert scores["unet"]["strict"]["f1_50"] > 0.42
    assert scores["rf_all_labels"]["strict"]["f1_50"] > 0.30


@pytest.mark.slow
def test_training_at_wageningen_betters_the_model_that_it_starts_from(sites, tmp_path):
    """With the same post-processing, so that only the weights can make the difference."""
    site = ebia_dl.load_site(sites / "wageningen")
    models = {"unet": UNetConfig(postprocess=load_bundle("world").thresholds)}
    ebia_dl.compare(site, tmp_path, models=models, trainer={"max_steps": 80, "batch_size": 8})
    ebia_dl.predict(site, out=tmp_path / "untrained")
    before, after = (
        ebia_dl.evaluate(tmp_path / name / "settlements.gpkg", site.reference, min_area_ha=2)["strict"][
            "a_f1"
        ]
        for name in ("untrained", "unet")
    )
    assert after > before + 0.04


@pytest.mark.slow
def test_a_model_of_the_lakes_of_wageningen_maps_those_of_juelich_and_no_village(sites, tmp_path):
    def lakes_of(name):
        with rasterio.open(sites / name / "landcover.tif") as file:
            codes = file.read(1)
            traced = shapes(codes, codes == Cover.WATER, transform=file.transform)
            water = gpd.GeoSeries([shapely.geometry.shape(each) for each, _ in traced], crs=file.crs)
        return water[water.area >= 20_000]

    def share_mapped(polygons):
        ground = polygons.to_crs(found.crs).union_all()
        return found.intersection(ground).area.sum() / ground.area

    site = replace(ebia_dl.load_site(sites / "wageningen"), entity="lake", reference=lakes_of("wageningen"))
    bundle = ebia_dl.train(site, out=tmp_path / "model")
    found = ebia_dl.predict(sites / "juelich", bundle, tmp_path / "map", report=False)
    assert share_mapped(lakes_of("juelich")) > 0.4
    assert share_mapped(gpd.read_file(sites / "juelich/reference.gpkg")) < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.slow
def test_a_model_of_wageningen_maps_illinois_in_either_precision(sites, tmp_path, monkeypatch, dtype):
    """Few and small steps and a corner of the site, since most processors only emulate bfloat16."""
    for module in (training, inference):
        monkeypatch.setattr(module, "fast_dtype", lambda _: dtype)
    wageningen = replace(ebia_dl.load_site(sites / "wageningen"), area=(5.6, 51.88, 5.7, 51.94))
    bundle = ebia_dl.train(
        wageningen,
        out=tmp_path / "model",
        model={"route": "unet", "postprocess": load_bundle("world").thresholds, "flips": False},
        trainer={"max_steps": 5, "batch_size": 4, "tensorboard": False},
    )
    illinois = ebia_dl.load_site(sites / "illinois")
    limits = gpd.read_file(illinois.reference.path).to_crs("EPSG:32616").geometry
    village = limits.iloc[[limits.area.argmax()]]
    found = ebia_dl.predict(
        replace(illinois, area=tuple(village.buffer(2000).to_crs(4326).total_bounds)),
        bundle,
        tmp_path / "map",
    )
    assert found.crs == "EPSG:32616"
    assert found.intersection(village.union_all()).area.sum() > 10e4


@pytest.mark.parametrize(("name", "floor"), [("wageningen", 0.32), ("juelich", 0.5), ("beetzsee", 0.55)])
@pytest.mark.slow
def test_world_maps_a_site_with_no_labels(sites, tmp_path, name, floor):
    site = ebia_dl.load_site(sites / name)
    ebia_dl.predict(replace(site, reference=None, land_cover=None), out=tmp_path)
    assert (
        ebia_dl.evaluate(tmp_path / "settlements.gpkg", site.reference, min_area_ha=2)["strict"]["f1_50"]
        > floor
    )


@pytest.mark.slow
def test_world_does_not_take_the_thin_cloud_of_beetzsee_for_towns(sites, tmp_path):
    found = ebia_dl.predict(sites / "beetzsee", out=tmp_path, report=False)
    settled = gpd.read_file(sites / "beetzsee/reference.gpkg").to_crs(found.crs).union_all()
    assert found.intersection(settled).area.sum() > 0.6 * found.area.sum()


@pytest.mark.slow
def test_world_maps_the_city_of_nanjing_and_not_its_open_country(shared, tmp_path):
    boxes = gpd.read_file(shared / "scenes/nanjing/areas.gpkg").set_index("class").geometry
    found = ebia_dl.predict(shared / "scenes/nanjing", out=tmp_path)
    covered = boxes.to_crs(found.crs).intersection(found.union_all()).area / boxes.area
    assert covered["town"] > 0.9 and covered["none"] < 0.005


@pytest.mark.slow
def test_footprints_give_outlines_like_the_drawn_ones(sites, runtime):
    site = ebia_dl.load_site(sites / "juelich")
    drawn, derived = (
        LabelledSite.read(each, runtime).labels
        for each in (site, replace(site, reference={"buildings": sites / "juelich/buildings.parquet"}))
    )
    assert accuracies(*counts(match(derived.settlements, drawn.settlements, 2)))[2] > 0.75


@pytest.mark.slow
def test_the_villages_of_wageningen_last(sites, tmp_path):
    changes = ebia_dl.change(sites / "wageningen", [1990, 2014], "world", tmp_path)
    assert list(pd.read_csv(tmp_path / "trend.csv")["year"]) == [1990, 2014]
    assert changes["status"].isin(["unchanged", "grown", "merged"]).sum() > 10
    assert changes["status"].isin(["disappeared", "split"]).sum() <= 1
    assert (changes["status"] == "unknown").sum() <= 2
    assert gpd.read_file(tmp_path / "events.gpkg").query("kind in ('grown', 'merged')")["area_ha"].sum() > 200


@pytest.mark.slow
def test_the_growth_of_nanjing_is_found_and_little_else(shared, tmp_path):
    ebia_dl.change(shared / "scenes/nanjing", [2000, 2002], "world", tmp_path)
    events = gpd.read_file(tmp_path / "events.gpkg")
    with rasterio.open(shared / "scenes/nanjing/changed.tif") as file:
        labels = file.read(1)
        gained, any_event = (
            geometry_mask(each.geometry, file.shape, file.transform, invert=True)
            for each in (events.query("kind in ('emergent', 'grown', 'merged')"), events)
        )
    assert gained[labels == 1].mean() > 0.25
    assert any_event[labels == 0].mean() < 0.025


@pytest.mark.slow
def test_ibirite_grows_and_nothing_of_it_vanishes(shared, tmp_path):
    changes = ebia_dl.change(shared / "scenes/ibirite", [1990, 2022], "world", tmp_path)
    assert changes.query("status == 'disappeared' and area_ha >= 5").empty
    before, after = pd.read_csv(tmp_path / "trend.csv")["area_ha"]
    assert after > 1.3 * before


@pytest.mark.slow
def test_two_single_scenes_of_crete_give_a_result(sites, tmp_path):
    scenes = [each for day in ("19870714", "19890719") for each in sites.glob(f"crete/*/LT0?_*_{day}_*")]
    site = ebia_dl.load_site(sites / "crete")
    imagery = [replace(site.imagery[0], path=path) for path in scenes]
    ebia_dl.change(
        replace(site, imagery=imagery, composite={"margin_months": 0}), [1987, 1989], "world", tmp_path
    )
    assert gpd.read_file(tmp_path / "strata.gpkg").is_valid.all()


@pytest.mark.slow
def test_the_temporal_unet_takes_the_dates_of_crete(sites, trained, tmp_path):
    site = ebia_dl.load_site(sites / "crete")
    ebia_dl.predict(site, trained("unet_temporal"), tmp_path)
    with rasterio.open(tmp_path / "probability.tif") as file:
        assert np.isnan(file.read()).mean() == pytest.approx(0.31, abs=0.01)


def test_the_threshold_features_take_the_radar_of_vega_baja(sites, runtime):
    inputs = SiteFeatures(fetch_imagery(ebia_dl.load_site(sites / "vega_baja"), runtime))
    pairs, _, objects = make_features(ThresholdConfig(), inputs, runtime).read(inputs.grid.window)
    of_object, of_pixel = pairs["vv"][:, objects > 0]
    assert -20 < np.median(of_pixel) < -5
    assert np.corrcoef(of_object, of_pixel)[0, 1] > 0.8
    assert 100 < len(np.unique(objects)) < objects.size / 5


@pytest.mark.parametrize("name", ["nanjing", "ibirite"])
@pytest.mark.slow
def test_world_maps_a_city_that_it_has_not_seen(shared, tmp_path, name):
    found = ebia_dl.predict(shared / "scenes" / name, out=tmp_path)
    boxes = gpd.read_file(shared / "scenes" / name / "areas.gpkg").to_crs(found.crs)
    town = boxes[boxes["class"] == "town"].union_all()
    assert found.intersection(town).area.sum() > 0.9 * town.area


@pytest.mark.slow
def test_world_finds_villages_in_regions_of_angola_that_it_has_not_seen(shared, tmp_path):
    covered = []
    for number in (14, 16, 17, 19, 20, 24, 25, 28, 29, 30, 31):
        folder = shared / f"scenes/angola_{number}"
        found = ebia_dl.predict(folder, out=tmp_path)
        villages = gpd.read_file(folder / "reference.gpkg").to_crs(found.crs).geometry
        villages = villages[villages.area >= 2e4]
        covered += list(villages.intersection(found.union_all()).area / villages.area)
    assert np.mean(np.array(covered) >= 0.25) > 0.4
