"""A run may replace only what an earlier run wrote there, unchanged."""

import hashlib
import os
import shutil
from dataclasses import replace

import pytest
import yaml
from builders import SMALL_MODELS

import ebia_dl
from ebia_dl import InputError
from ebia_dl.change_detection import from_imagery
from ebia_dl.outputs.run import start_run
from ebia_dl.routes.bundle import find_bundle


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def write(out):
    """Runs a command that writes `text` into each of `names`."""

    def call(*names, text="new", command="predict", config=None):
        with start_run(command, out, config or {}, {}, writes=names) as run:
            for name in names:
                (run.folder / name).parent.mkdir(exist_ok=True)
                (run.folder / name).write_text(text)

    return call


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (ebia_dl.predict, "landcover.tif"),
        (ebia_dl.predict, "settlements.gpkg"),
        (ebia_dl.predict, "figures"),
        (ebia_dl.map_region, "site.yaml"),
        (ebia_dl.map_region, "outlines.gpkg"),
        (ebia_dl.prepare, "composite.tif"),
        (ebia_dl.train, "model.json"),
        (ebia_dl.compare, "metrics.json"),
        (ebia_dl.inspect, "run-inspect.yaml"),
    ],
)
def test_a_file_of_the_users_stops_a_command_before_any_work(site, out, tmp_path, command, name):
    out.mkdir()
    (out / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} was not written by an earlier run"):
        command(site=site, out=out, cache=tmp_path / "cache")
    assert contents(out) == {out / name: b"mine"}
    assert not (tmp_path / "cache/composite").exists()


def test_a_rerun_replaces_its_own_files_and_removes_those_that_it_does_not_write_again(site, out):
    ebia_dl.predict(site, out=out, formats=["shapefile"])
    (out / "notes.txt").write_text("mine")
    ebia_dl.predict(replace(site, year=2010), out=out, report=False)
    listed = yaml.safe_load((out / "run-predict.yaml").read_text())["files"]
    assert {path.name for path in out.iterdir()} == {*listed, "run-predict.yaml", "notes.txt"}
    assert not {"report.html", "settlements.shp"} & set(listed)


def test_a_map_that_is_no_longer_scored_loses_its_scores(site, out):
    ebia_dl.map_region(site=site, out=out, model=SMALL_MODELS["built_buffer"])
    ebia_dl.map_region(site=site, out=out, checkpoint=out / "model")
    assert not (out / "metrics.json").exists()
    assert (out / "model/model.json").exists()  # this run has read it


@pytest.mark.parametrize("edited", ["a.csv", "old.csv", "run-predict.yaml"])
def test_an_edited_file_is_neither_replaced_nor_removed(write, out, edited):
    write("a.csv", "old.csv")
    with (out / edited).open("a") as file:
        file.write("# checked\n")
    before = contents(out)
    with pytest.raises(InputError, match=f"{edited} has changed since ebia wrote it"):
        write("a.csv")
    assert contents(out) == before


def test_edits_that_qgis_still_holds_in_its_log_count(write, out):
    write("a.gpkg")
    (out / "a.gpkg-wal").write_text("an edit")
    with pytest.raises(InputError, match=r"a.gpkg has changed"):
        write("a.gpkg")


def test_an_edit_during_the_run_is_kept_and_so_is_the_work(write, out):
    write("a.csv")
    with (
        pytest.raises(InputError, match="new files are in"),
        start_run("predict", out, {}, {}, writes=["a.csv"]) as run,
    ):
        (run.folder / "a.csv").write_text("newer")
        (out / "a.csv").write_text("mine")
    assert (out / "a.csv").read_text() == "mine"
    assert (run.runtime.scratch / "unpublished/a.csv").read_text() == "newer"


def test_commands_share_a_folder_and_a_copy_of_it_is_as_good(write, out, tmp_path):
    write("map.gpkg", "metrics.json", command="map")
    write("metrics.json", text="scored", command="evaluate")
    shutil.move(out, tmp_path / "elsewhere")
    shutil.copytree(tmp_path / "elsewhere", out, copy_function=shutil.copy)
    write("map.gpkg", text="again", command="map")
    assert [(out / name).read_text() for name in ("map.gpkg", "metrics.json")] == ["again", "scored"]


def test_a_record_of_the_first_release_vouches_for_files_that_are_no_newer(write, out):
    out.mkdir()
    for name, time in (("a.csv", 100), ("edited.csv", 300)):
        (out / name).write_text("old")
        os.utime(out / name, (time, time))
    (out / "run-predict.yaml").write_text("command: predict\nfiles: [a.csv, edited.csv]\n")
    os.utime(out / "run-predict.yaml", (200, 200))
    with pytest.raises(InputError, match=r"edited.csv has changed"):
        write("a.csv")
    (out / "edited.csv").unlink()
    write("a.csv")
    assert (out / "a.csv").read_text() == "new"


def test_a_record_cannot_name_a_file_outside_its_folder(write, out, tmp_path):
    out.mkdir()
    (tmp_path / "mine.csv").write_text("mine")
    (out / "run-predict.yaml").write_text(f"files: [../mine.csv, {tmp_path / 'mine.csv'}]\n")
    write("a.csv")
    assert (tmp_path / "mine.csv").exists()


def test_a_change_that_fails_in_one_year_leaves_the_folder_as_it_was(site, changed, out, monkeypatch):
    def fails_in_2020(bundle, inputs, runtime):
        if inputs.imagery.site.year == 2020:
            raise InputError("no pixel was seen clear")
        return map_site(bundle, inputs, runtime)

    map_site = from_imagery.map_site
    monkeypatch.setattr(from_imagery, "map_site", fails_in_2020)
    before = contents(shutil.copytree(changed, out))
    with pytest.raises(InputError, match="2020: no pixel"):
        ebia_dl.change(site, [2000, 2020], "world", out)
    assert contents(out) == before


def test_the_record_names_the_model_by_its_checksum(site, trained, out):
    def sha256(checkpoint):
        return hashlib.sha256((find_bundle(checkpoint) / "weights.safetensors").read_bytes()).hexdigest()

    ebia_dl.predict(site, out=out, report=False)
    assert yaml.safe_load((out / "run-predict.yaml").read_text())["checkpoint_sha256"] == sha256("world")
    of_training = yaml.safe_load((trained("rf") / "run-train.yaml").read_text())
    assert of_training["model_sha256"] == sha256(trained("rf"))
