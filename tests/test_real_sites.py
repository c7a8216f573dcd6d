import re
import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
from builders import SMALL_MODELS, prepared

import ebia_dl
from ebia_dl.config import ThresholdConfig
from ebia_dl.features.inputs import Inputs
from ebia_dl.routes.threshold.features import make_features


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


def test_the_56_dates_of_crete_agree_with_numpy(sites, tmp_path):
    composite = prepared(sites / "crete", tmp_path)
    series = []
    for mtl in (sites / "crete").rglob("*_MTL.txt"):
        stated = dict(re.findall(r"(\w+) = (.*)", mtl.read_text()))
        if "1987-07-01" <= stated["DATE_ACQUIRED"] <= "1989-06-30" and float(stated["CLOUD_COVER"]) < 70:
            layers = {}
            for layer in ("QA_PIXEL", "B1", "B2", "B3", "B4", "B5", "B7"):
                with rasterio.open(str(mtl).replace("MTL.txt", f"{layer}.TIF")) as file:
                    layers[layer] = file.read(1)[::3, ::3]
            quality, counts = layers.pop("QA_PIXEL"), np.array(list(layers.values()))
            scale, offset = (
                [[[float(stated[f"REFLECTANCE_{term}_BAND_{b[1]}"])]] for b in layers]
                for term in ("MULT", "ADD")
            )
            clear = (quality != 0) & (quality & 0b111111 == 0) & ((counts > 0) & (counts < 255)).all(0)
            values = (counts * np.array(scale) + offset) / np.sin(np.radians(float(stated["SUN_ELEVATION"])))
            series.append((mtl.name[:13] + stated["DATE_ACQUIRED"], np.where(clear, values, np.nan)))
    once = {}
    for overpass, values in sorted(series, key=lambda pair: pair[0]):
        once[overpass] = np.where(np.isnan(once.get(overpass, values)), values, once.get(overpass, values))
    blue, _, red, nir, swir1, _ = np.swapaxes(list(once.values()), 0, 1)
    assert (composite["count"][::3, ::3] == (~np.isnan(nir)).sum(0)).all()
    for name, values in {
        "blue": blue,
        "red": red,
        "nir": nir,
        "ndmi": ((nir - swir1) / (nir + swir1)).clip(-1, 1),
    }.items():
        with warnings.catch_warnings(action="ignore"):
            expected = np.nanpercentile(values, [20, 50, 80], axis=0)
        np.testing.assert_allclose(
            [composite[f"{name}_p{p}"][::3, ::3] for p in (20, 50, 80)], expected, atol=1e-4
        )


def test_a_short_comparison_at_juelich(sites, tmp_path):
    models = {"unet": "unet", "rf_all_labels": {"route": "rf", "trees": 30, "objects_per_class": None}}
    scores = ebia_dl.compare(sites / "juelich", tmp_path, models=models, trainer={"max_steps": 100})["models"]
    assert scores["unet"]["strict"]["f1_50"] > 0.42
    assert scores["rf_all_labels"]["strict"]["f1_50"] > 0.30


def test_a_model_of_wageningen_maps_illinois_and_follows_change(sites, tmp_path):
    bundle = ebia_dl.train(
        sites / "wageningen", out=tmp_path / "model", model=SMALL_MODELS["unet"], trainer={"max_steps": 100}
    )
    found = ebia_dl.predict(sites / "illinois", bundle, tmp_path / "illinois")
    assert found.crs == "EPSG:32616"
    assert len(found) > 0
    changes = ebia_dl.change(sites / "wageningen", [1990, 2014], bundle, tmp_path / "change")
    assert list(pd.read_csv(tmp_path / "change/trend.csv")["year"]) == [1990, 2014]
    assert changes["status"].isin(["unchanged", "grown", "merged"]).sum() > 10


def test_the_temporal_unet_takes_the_dates_of_crete(sites, trained, tmp_path):
    site = ebia_dl.load_site(sites / "crete")
    ebia_dl.predict(site, trained("unet_temporal"), tmp_path)
    with rasterio.open(tmp_path / "probability.tif") as file:
        assert np.isnan(file.read()).mean() == pytest.approx(0.31, abs=0.01)


def test_the_threshold_features_take_the_radar_of_vega_baja(sites, runtime):
    inputs = Inputs(ebia_dl.load_site(sites / "vega_baja"), runtime)
    pairs, _, objects = make_features(ThresholdConfig(), inputs, runtime).read(inputs.grid.window)
    of_object, of_pixel = pairs["vv"][:, objects > 0]
    assert -20 < np.median(of_pixel) < -5
    assert np.corrcoef(of_object, of_pixel)[0, 1] > 0.8
    assert 100 < len(np.unique(objects)) < objects.size / 5
