import geopandas as gpd
import pandas as pd
import pytest
from builders import SMALL_MODELS

import ebia_dl
from ebia_dl import InputError


def test_villages_known_to_appear_and_vanish_are_found(site, site_file, tmp_path):
    model = {**SMALL_MODELS["unet"], "normalise": "local", "jitter": 0.15}
    bundle = ebia_dl.train(site, out=tmp_path / "model", model=model, trainer={"max_steps": 150})
    changes = ebia_dl.change(site, [2000, 2010, 2020], bundle, tmp_path)
    villages = gpd.read_file(site_file.with_name("villages.gpkg"))
    for status, known in {
        "emergent": villages["appears"] > 0,
        "disappeared": villages["vanishes"] < 2020,
    }.items():
        assert villages[known].intersects(changes[changes["status"] == status].union_all()).mean() >= 0.5
    assert list(pd.read_csv(tmp_path / "trend.csv")["year"]) == [2000, 2010, 2020]
    assert list(gpd.read_file(tmp_path / "changes.gpkg")["id"]) == list(changes["id"])
    assert {path.stem for path in tmp_path.glob("figures/*.png")} == {"trend", "change", "examples"}


def test_a_year_without_scenes_is_named_and_the_others_are_kept(site, trained, tmp_path):
    with pytest.raises(InputError, match=r"1975: No scene.*2020 are kept"):
        ebia_dl.change(site, [1975, 2020], trained("rf"), tmp_path)
    assert len(gpd.read_file(tmp_path / "2020/settlements.gpkg"))
    assert not (tmp_path / "changes.gpkg").exists()
