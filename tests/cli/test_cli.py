import json
import os
import re
import shutil
import subprocess
import sys

import pytest
import yaml
from builders import GRID, ebia, scene, write_polygons
from hydra.core.global_hydra import GlobalHydra

import ebia_dl
from ebia_dl import cli
from ebia_dl.cli import launch, printing
from ebia_dl.common.resources import resource_path
from ebia_dl.geo.grid import Window


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, in a folder with a site, and gives its status, output and errors."""
    scene(tmp_path / "Köln (2)/scenes")
    (tmp_path / "Köln (2)/site.yaml").write_text("year: 2020\nimagery: scenes\n")
    (tmp_path / "site.yaml").write_text("year: 2020\nimagery: Köln (2)/scenes\n", encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launch, "_set_up_messages", lambda: None)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["ebia", *arguments])
        GlobalHydra.instance().clear()
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return command


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_help_lists_every_key_with_an_example_that_parses(run, command, tmp_path):
    _, text, _ = run(command, "--help")
    keys = yaml.safe_load((resource_path("configs") / f"{command}.yaml").read_text(encoding="utf-8"))
    assert all(
        f"  {key}:" in text
        for key in [*keys.keys() - {"defaults", "hydra"}, "seed", "device", "tile_size", "workers"]
    )
    assert f"  {command} " in run("--help")[1]
    shutil.copy(tmp_path / "site.yaml", tmp_path / "my_site.yaml")
    example = text.partition("Example: ebia ")[2].splitlines()[0]
    assert run(*example.split(), "--cfg", "job")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("prepar", "Did you mean 'prepare'?"),
        ("prepare", "site: this key is needed"),
        ("prepare site=nowhere.yaml", "nowhere.yaml does not exist"),
        ("prepare site=site.yaml tile_sise=64", "Did you mean 'tile_size'?"),
        ("prepare site=site.yaml site.yaer=2020", "Did you mean 'year'?"),
        ("prepare site=site.yaml site.year=1990", "No scene of"),
        ("prepare site=site.yaml workers=many", "workers: input should be a valid integer"),
        ("prepare site=site.yaml out=site.yaml/a", "out: cannot make the folder"),
        ("prepare site.yaml", "is not key=value"),
        ("train site=site.yaml model=unte", "Did you mean 'unet'?"),
        ("train site=site.yaml trainer.max_step=5", "Did you mean 'max_steps'?"),
        ("train site=site.yaml model=rf", "no settlement to learn from"),
        ("change site=site.yaml", "years: give at least two"),
        ("pretrain landscapes=.", "holds no landscape"),
        ("landscapes extract=site.yaml", "is not an .osm.pbf"),
        ("predict site=site.yaml checkpoint=.", "not a model bundle"),
        ("compare site=site.yaml models=[unet,fr]", "is not a model"),
        ("compare site=site.yaml rf.tress=5", "Did you mean 'trees'?"),
        ("change site=site.yaml years=[1990 checkpoint=a", "The keys cannot be read"),
        ("map bbox=[5,52,4,53] year=2020", "west, south, east, north"),
        ("inspect site=site.yaml site.reference=lost.gpkg", "lost.gpkg does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(run, tmp_path, arguments, message):
    status, _, errors = run(*arguments.split())
    assert status == 2
    assert message in errors.splitlines()[-1]
    assert not (tmp_path / "runs").exists()


def test_a_terminal_is_told_at_once_that_the_command_has_started(run, monkeypatch):
    monkeypatch.setattr(launch, "launch", lambda *_: print("launched", file=sys.stderr))
    assert run("predict")[2] == "launched\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert re.fullmatch("Starting predict.*\nlaunched\n", run("predict")[2])


def test_paths_may_hold_spaces_accents_and_brackets(run, tmp_path):
    assert run("prepare", "site=Köln (2)", "out=résultat (1), b")[0] == 0
    assert (tmp_path / "résultat (1), b/composite.tif").exists()


@pytest.mark.parametrize(("command", "key"), [("landscapes", "extract"), ("pretrain", "landscapes")])
def test_every_key_that_takes_a_path_takes_brackets(run, command, key):
    assert yaml.safe_load(run(command, f"{key}=my maps (2)", "--cfg", "job")[1])[key] == "my maps (2)"


def test_every_command_has_a_summary():
    assert printing._OUTPUTS.keys() == set(cli.COMMANDS)


def test_a_sweep_gives_each_job_its_folder(run, tmp_path):
    assert run("prepare", "--multirun", "site=site.yaml", "site.year=2020,2019", "out=sweep")[0] == 0
    records = [yaml.safe_load(path.read_text()) for path in sorted(tmp_path.glob("sweep/*/run-prepare.yaml"))]
    assert [record["config"]["site"]["year"] for record in records] == [2020, 2019]


def test_users_configs_join_the_groups(run, tmp_path):
    for name, text in {
        "model/mine": "route: rf\ntrees: 7",
        "site/home": "year: 2020\nimagery: ../../scenes",
    }.items():
        (path := tmp_path / f"conf/{name}.yaml").parent.mkdir(parents=True)
        path.write_text(text)
    config = yaml.safe_load(
        run("compare", "--config-dir", "conf", "site=home", "models=[mine]", "--cfg", "job")[1]
    )
    assert (config["mine"]["trees"], config["site"]["name"]) == (7, "home")


def test_inspect_prints_scenes_seasons_and_labels(run, site_file):
    status, text, _ = run("inspect", f"site={site_file}")
    assert status == 0
    assert all(
        part in text
        for part in (
            "skipped: outside the time window",
            "Jun–Aug",
            "Pure pixels: water",
            "Reference settlements",
        )
    )


def test_evaluate_prints_both_rules(run, tmp_path):
    write_polygons(tmp_path / "a.gpkg", [GRID.box(Window(0, 0, 5, 5))])
    _, text, _ = run("evaluate", "predicted=a.gpkg", "reference=a.gpkg", "min_area_ha=2", "out=score")
    assert [line.split()[:4] for line in text.splitlines()[1:3]] == [
        ["strict", "1", "0", "0"],
        ["paper", "1", "0", "0"],
    ]
    assert json.loads((tmp_path / "score/metrics.json").read_text()) == ebia_dl.evaluate(
        "a.gpkg", "a.gpkg", min_area_ha=2
    )


def test_piped_output_is_plain_and_free_of_libraries_warnings(site_file, tmp_path):
    done = ebia("train", f"site={site_file}", "trainer.max_steps=3", "model.widths=[4,4]", f"out={tmp_path}")
    assert (done.returncode, done.stdout) == (0, f"Wrote {tmp_path / 'model.json'}\n")
    lines = [
        r"The training starts from scratch, since the weights of world do not fit model\.widths",
        r"Training on .+ with precision \S+",
        r"Two shorter trainings, each on half of the ground, show what is gained",
        r"Mapping on .+ in b?float\d+",
        r"On 20 settlements that it did not fit, the training has a strict F1 of .+",
    ]
    assert re.fullmatch("".join(rf"{line}\.\n" for line in lines), done.stderr)


def test_help_ends_quietly_when_its_reader_has_gone():
    reading, writing = os.pipe()
    os.close(reading)
    ended = subprocess.run(
        [sys.executable, "-m", "ebia_dl", "--help"], stdout=writing, stderr=subprocess.PIPE
    )
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, b"")
