import datetime as dt
import warnings

import numpy as np
import pytest
from builders import DAY, GRID, flat, prepared, scene, site_of, textured
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ebia_dl import InputError
from ebia_dl.imagery.features import stack
from ebia_dl.imagery.features.composite_store import INDEX_STEP, REFLECTANCE_STEP
from ebia_dl.imagery.features.indices import EVI, INDICES, normalised_difference
from ebia_dl.imagery.features.percentiles import percentiles_over_time
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.features.temporal_statistics import extremes, ndvi_slope
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.sensors import CLEAR, CLOUD

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN slice")  # numpy, on pixels never seen


@given(st.integers(1, 140), st.integers(1, 300), st.floats(0, 1))
def test_percentiles_equal_numpys(dates, pixels, gaps):
    random = np.random.default_rng(dates)
    values = random.normal(size=(dates, pixels)).astype(np.float32)
    values[random.random(values.shape) < gaps] = np.nan
    levels = (0, 20, 50, 80, 100)
    expected = np.nanpercentile(values, levels, axis=0)
    np.testing.assert_allclose(percentiles_over_time(values, levels), expected, atol=1e-6)


def test_indices_stay_finite_where_their_denominator_is_zero():
    assert list(normalised_difference(np.array([0, 0.1, 0.1]), np.array([0, -0.1, -0.09]))) == [0, 0, 1]
    assert EVI.of(np.array([0.5]), np.array([0.0]), np.array([0.2])) == 0


@pytest.fixture(scope="module")
def oracle(tmp_path_factory):
    """A folder of cloudy scenes, their 33 features by numpy and scipy, and their clear observations."""
    folder = tmp_path_factory.mktemp("scenes")
    series = []
    for number in range(7):
        clear = np.random.default_rng(number + 50).random(GRID.window.shape) < 0.4
        scene(
            folder,
            values := textured(seed=number),
            np.where(clear, CLEAR, CLOUD),
            date=DAY + dt.timedelta(number),
        )
        series.append(np.where(clear, np.rint((values + 0.2) / 0.0000275) * 0.0000275 - 0.2, np.nan))
    blue, green, red, nir, swir1, swir2 = np.swapaxes(series, 0, 1)
    variables = {
        "blue": blue,
        "green": green,
        "red": red,
        "nir": nir,
        "swir1": swir1,
        "swir2": swir2,
        "evi": 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1),
        "ndwi": (green - nir) / (green + nir),
        "ndmi": (nir - swir1) / (nir + swir1),
        "nbr": (nir - swir2) / (nir + swir2),
    }
    expected = {
        f"{k}_p{p}": np.nanpercentile(v, p, axis=0) for k, v in variables.items() for p in (20, 50, 80)
    }
    for name in ("nir_p20", "nir_p50", "nir_p80"):
        with warnings.catch_warnings(action="ignore"):
            spread = ndimage.generic_filter(expected[name], np.nanstd, 3, mode="constant", cval=np.nan)
        expected[f"{name}_std"] = spread + 0 * expected[name]

    return folder, expected, (~np.isnan(nir)).sum(0)


@pytest.mark.parametrize("memory_bytes", [1000, stack.MEMORY_BYTES], ids=["through the disk", "in memory"])
def test_all_33_features_equal_a_plain_oracle(oracle, tmp_path, runtime, monkeypatch, memory_bytes):
    monkeypatch.setattr(stack, "MEMORY_BYTES", memory_bytes)
    monkeypatch.setattr(stack, "STRIP_BYTES", 1000)
    folder, expected, counts = oracle
    composite = prepared(site_of(folder), tmp_path / "out", tile_size=16)
    assert (composite.pop("count") == counts).all()
    assert list(composite) == list(expected)
    np.testing.assert_allclose(list(composite.values()), list(expected.values()), atol=1e-5)

    cached = SiteFeatures(fetch_imagery(site_of(folder), runtime)).make_composite()
    for name, values in zip(cached.names, cached.read(GRID.window), strict=True):
        step = INDEX_STEP if name.split("_")[0] in INDICES else REFLECTANCE_STEP
        np.testing.assert_allclose(values, expected[name], atol=step / 2 + 1e-5, err_msg=name)


def test_extremes_and_the_slope_of_the_yearly_maximum(tmp_path, runtime):
    greenest = {2010: 0.3, 2011: 0.5, 2015: 0.45, 2018: 0.7}
    for year, ndvi in greenest.items():
        for month, value in ((4, 0.1), (7, ndvi)):
            values = flat(spectrum=[0.03, 0.06, 0.1, 0.1 * (1 + value) / (1 - value), 0.2, 0.1])
            scene(tmp_path / "in", values, date=dt.date(year, month, 1))
    series = fetch_imagery(site_of(tmp_path / "in", 2015), runtime).series_in((dt.date(2000, 1, 1), DAY))
    nir = 0.1 * 1.7 / 0.3
    assert extremes(series, GRID.window)[:2, 5, 5] == pytest.approx(
        [0.7, (0.2 - nir) / (0.2 + nir)], abs=1e-3
    )
    slope = np.polyfit(list(greenest), list(greenest.values()), 1)[0]
    assert ndvi_slope(series, GRID.window) == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize(("units", "value", "wrong"), [("db", -10, "power"), ("power", 0.1, "db")])
def test_radar_is_brought_to_db_and_wrong_units_are_refused(tmp_path, runtime, units, value, wrong):
    scene(tmp_path / "in")
    write_raster(tmp_path / "vv_20200601.tif", np.full(GRID.window.shape, value, np.float32), GRID)

    def vv(stated):
        site = site_of(tmp_path / "in", radar={"path": tmp_path / "vv_20200601.tif", "units": stated})
        return SiteFeatures(fetch_imagery(site, runtime)).stack(["vv"]).read(GRID.window)

    assert vv(units) == pytest.approx(-10, abs=1e-4)
    with pytest.raises(InputError, match=f"radar.units: {units}"):
        vv(wrong)
