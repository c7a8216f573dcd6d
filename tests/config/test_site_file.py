import datetime as dt

import pytest
import yaml

import ebia_dl
from ebia_dl import InputError, load_site
from ebia_dl.common.resources import resource_path
from ebia_dl.config import ForestConfig, ThresholdConfig, TrainerConfig, UNetConfig
from ebia_dl.config.models import model_config, trainer_config

CLEAN = """name: Jülich
year: 2001
imagery:
  path: données/a b.tif
  date: 2001-07-23
  scale: 0.002
  bands: {blue: 1, nir: 4}
"""


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "site.yaml").write_bytes(text.encode(encoding))
    return load_site(tmp_path)


def test_paths_are_relative_to_the_file(tmp_path):
    (source,) = loaded(tmp_path, CLEAN).imagery
    assert (source.path, source.date, source.scale) == (
        tmp_path / "données/a b.tif",
        dt.date(2001, 7, 23),
        0.002,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    windows = CLEAN.replace("\n", "\r\n").replace("données/", "données\\")
    assert loaded(tmp_path, windows, encoding) == loaded(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("2001-07-23", "23.07.2001"),
        ("2001-07-23", "23/07/2001"),
        ("2001-07-23", "7/23/2001"),
        ("2001-07-23", "20010723"),
        ("2001-07-23", "23 July 2001"),
        ("0.002", "0,002"),
        ("0.002", "2e-3"),
        ("year:", "Year:"),
        ("\n  ", "\n\t"),
    ],
)
def test_other_spellings_read_the_same(tmp_path, clean, typed):
    assert loaded(tmp_path, CLEAN.replace(clean, typed)) == loaded(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("2001-07-23", "01/02/2001", "more than one date"),
        ("2001-07-23", "2001-07", "more than one date"),
        ("0.002", "1,234", "two ways"),
        ("scale:", "scael:", "Did you mean 'scale'"),
        ("year: 2001", "", "year: this key is needed"),
        ("year: 2001", "year: 2001\nyear: 2002", "given twice"),
        ("year: 2001", "year: 2001\narea: [6, 51, 5, 52]", "west, south, east, north"),
        ("{blue", "[blue", "line 7"),
    ],
)
def test_a_mistake_is_named(tmp_path, clean, typed, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, CLEAN.replace(clean, typed))


def test_the_papers_five_regions_ship_and_say_that_they_are_approximate():
    files = list((resource_path("configs") / "site").glob("*.yaml"))
    assert len(files) == 5
    assert all(load_site(file.stem).area and "approximate" in file.read_text() for file in files)


@pytest.mark.parametrize("config", [UNetConfig(), ForestConfig(), ThresholdConfig()], ids=lambda c: c.route)
def test_a_model_config_lists_every_key_at_its_default(config):
    assert model_config(config.route) == config
    listed = yaml.safe_load((resource_path("configs") / "model" / f"{config.route}.yaml").read_text())
    assert listed.keys() == vars(config).keys()


def test_every_trainer_config_loads():
    assert trainer_config("default") == TrainerConfig()
    assert [trainer_config(name).devices for name in ("quick", "gpu", "ddp")] == [1, 1, "all"]


@pytest.mark.parametrize("path", [r"data\raw", r"data\new\tiles", r"data\Landsat", r"data\_old"])
def test_a_windows_path_in_double_quotes_is_that_path(tmp_path, path):
    (tmp_path / "site.yaml").write_text(f'year: 2020\nname: "\\u5b89"\nimagery: {{path: "{path}"}}')
    site = ebia_dl.load_site(tmp_path)
    assert (site.name, site.imagery[0].path) == ("安", tmp_path.joinpath(*path.split("\\")))
