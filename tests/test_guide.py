"""docs/extending.md, as written, but with short trainings."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from builders import FIXED
from hydra.core.global_hydra import GlobalHydra

from ebia_dl import cli
from ebia_dl.cli import launch
from ebia_dl.config.schema import to_json
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.simulate.files import write_raster

GUIDE = Path(__file__).parents[1] / "docs/extending.md"
BRIEF = ["trainer.max_steps=2", "trainer.validations=1"]


def fixed(model):
    return [f"{model}.postprocess.{key}={value}" for key, value in FIXED.items()]


SHORTER = {
    "train": [*BRIEF, *fixed("model")],
    "compare": [*BRIEF, *fixed("dilated"), *fixed("rf"), "rf.trees=8"],
}


def test_the_guide_runs(site, runtime, tmp_path, monkeypatch):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(to_json(site)))
    grid = fetch_imagery(site, runtime).grid
    coarser = Grid(grid.crs, grid.west - 90, grid.north + 90, 90, 60, 60)
    write_raster(tmp_path / "dem.tif", np.indices((1, 60, 60), np.float32)[1], coarser)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launch, "_set_up_messages", lambda: None)
    variables = {}
    for name, language, code in re.findall(
        r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", GUIDE.read_text("utf-8"), re.S
    ):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
        elif language == "python":
            exec(code, variables)
        else:
            for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
                if program == "export":
                    monkeypatch.syspath_prepend(Path(arguments[0].removeprefix("PYTHONPATH=")).absolute())
                    continue
                monkeypatch.setattr(sys, "argv", [program, *arguments, *SHORTER.get(arguments[0], [])])
                GlobalHydra.instance().clear()
                cli.main()

    assert Path("runs/map/settlements.gpkg").exists()
    assert Path("runs/map_with_dem/settlements.gpkg").exists()
    assert Path("runs/dilated/logs/validation.png").exists()
    losses = [pd.read_csv(f"runs/sweep/{job}/logs/metrics.csv")["val_loss"].dropna().item() for job in (0, 1)]
    assert losses[0] != losses[1]
    figures = {path.stem for path in Path("runs/compare/figures").iterdir()}
    assert {"training_dilated", "validation_dilated", "predictions_dilated", "importances_rf"} <= figures
    assert len(variables["data"].bands) == 34
    assert variables["scores"].keys() == {
        f"test_{name}" for name in ("loss", "settlement", "land_cover", "f1", "iou")
    }
