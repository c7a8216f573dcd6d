import ast
import re
import runpy
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import ebia_dl

ROOT = Path(__file__).parents[1]
PACKAGE = Path(ebia_dl.__file__).parent
LAYERS = (
    "errors",
    "common",
    "text",
    "config",
    "geo",
    "tiling",
    "io",
    "imagery",
    "labels",
    "evaluation",
    "routes",
    "change_detection",
    "outputs",
    "simulate",
    "workflows",
    "cli",
    "__init__",
    "__main__",
)


def imports():
    """Each source file, as its path's parts, with each module that it imports, likewise."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                ):
                    yield path.relative_to(PACKAGE).parts, name.split(".")


def test_imports_point_one_way():
    upwards = [
        (file, module)
        for file, module in imports()
        if module[0] == "ebia_dl"
        and module[1:]
        and module[1] in LAYERS[LAYERS.index(file[0].removesuffix(".py")) + 1 :]
    ]
    assert not upwards


def test_routes_do_not_import_each_other():
    routes = {path.parent.name for path in PACKAGE.glob("routes/*/route.py")}
    assert routes >= {"rf", "unet", "threshold"}
    for file, module in imports():
        if file[0] == "routes" and module[:2] == ["ebia_dl", "routes"]:
            assert routes & set(module[2:3]) <= {file[1]}, file


def test_torchgeo_and_hydra_stay_in_their_places():
    assert {file[:2] for file, module in imports() if module[0] == "torchgeo"} == {("routes", "unet")}
    users = {file for file, module in imports() if module[0] in ("hydra", "omegaconf")}
    assert {file for file in users if file[0] != "cli"} == {("config", "components.py")}


def test_every_import_is_declared():
    def plain(name):
        return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")

    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = set(map(plain, project["dependencies"] + extras["dask"] + extras["onnx"]))
    providers = packages_distributions()
    outside = {module[0] for _, module in imports()} - sys.stdlib_module_names - {"ebia_dl"}
    assert not {name for name in outside if not declared & set(map(plain, providers[name]))}


def test_help_loads_nothing_heavy():
    code = "import sys, ebia_dl.cli as c; sys.argv[1:] = ['train', '--help']; c.main(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split()
    assert not {"torch", "numpy", "hydra", "rasterio"} & set(loaded)


def test_public_functions_have_docstrings_and_no_package_hides_one():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(ebia_dl.__all__)
    assert all(getattr(ebia_dl, name).__doc__ for name in ebia_dl.__all__)


@pytest.mark.parametrize("script", sorted(ROOT.glob("scripts/*.py")), ids=lambda path: path.name)
def test_every_script_finds_what_it_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    assert runpy.run_path(str(script))["__doc__"]


def test_the_docs_name_only_modules_that_exist():
    files = [
        path.as_posix()
        for folder in ("ebia_dl", "tests", "scripts")
        for path in (ROOT / folder).rglob("*.py")
    ]
    pages = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]
    named = {name for page in pages for name in re.findall(r"`([a-z_/\d]+\.py)`", page.read_text("utf-8"))}
    assert {name for name in named if not any(file.endswith(f"/{name}") for file in files)} == {
        "my_models.py"
    }
