"""Files that would leak a secret, hang or take all memory. Each is tried in a process with caps on both."""

import os
import subprocess
import sys
from dataclasses import replace

import pydantic
import pytest
import rasterio
from affine import Affine
from builders import GRID, scene

from ebia_dl import InputError
from ebia_dl.config import CompositeConfig, Site, Source, TrainerConfig
from ebia_dl.config.components import instantiate

SECRET = "s3cr3t"
MEMORY_BYTES, PROCESSOR_S = 4 << 30, 100
CAPPED = f"""
import resource
resource.setrlimit(resource.RLIMIT_DATA, ({MEMORY_BYTES},) * 2)
resource.setrlimit(resource.RLIMIT_CPU, ({PROCESSOR_S},) * 2)
from ebia_dl.cli import main
main()
"""


@pytest.fixture
def run(tmp_path):
    """Runs a command on a site with these further lines."""
    pytest.importorskip("resource", reason="this system has no caps")
    scene(tmp_path / "scenes")

    def command(lines, *arguments):
        (tmp_path / "site.yaml").write_text(f"year: 2020\n{lines}")
        return subprocess.run(
            [sys.executable, "-c", CAPPED, *arguments, "site=site.yaml", "out=out", "workers=1"],
            cwd=tmp_path,
            env=os.environ | {"TOKEN": SECRET, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=10 * PROCESSOR_S,
        )

    return command


def test_text_stays_text_and_a_path_is_recorded_as_it_was_written(run, tmp_path):
    (tmp_path / "scenes").rename(tmp_path / f"scenes_{SECRET}")
    lines = """
name: ${oc.env:TOKEN}
credits: ['by \\${oc.env:TOKEN} and ${oc.env:TOKEN}']
imagery: scenes_${oc.env:TOKEN}
night_lights: [{stac: 'http://127.0.0.1:9/${oc.env:TOKEN}'}, '${oc.env:TOKEN}']
"""
    result = run(lines, "map", "checkpoint=world")
    assert result.returncode == 0, result.stderr
    files = {path.name: path.read_bytes() for path in (tmp_path / "out").rglob("*.*")}
    assert [name for name, content in files.items() if SECRET.encode() in content] == []
    assert b"scenes_${oc.env:TOKEN}" in files["run-map.yaml"]
    for name in ("run-map.yaml", "settlements.gpkg", "report.html"):
        assert rb"by \${oc.env:TOKEN} and ${oc.env:TOKEN}" in files[name]


def test_the_text_of_a_bundles_component_stays_text(monkeypatch):
    monkeypatch.setenv("TOKEN", SECRET)
    texts = {"a": "${oc.env:TOKEN}", "b": [r"5 % \${oc.env:TOKEN}"]}
    assert vars(instantiate({"_target_": "argparse.Namespace", **texts}, object, "model.network")) == texts


def doubling(line):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n}: &a{n} {line.format(f'*a{n - 1}')}\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (doubling("[" + "{0}, " * 9 + "]"), "100,000 values"),
        (doubling("{{<<: [" + "{0}, " * 9 + "]}}"), "100,000 values"),
        (doubling("[[[{0}]]]"), "over 20 deep"),
        ("imagery: " + "[" * 300 + "]" * 300, "over 20 deep"),
        ("imagery: &a [*a]", "inside its own anchor"),
        ("#" * 2_100_000, "over 2 MB"),
    ],
    ids=["aliases", "merges", "deep aliases", "deep", "a loop", "large"],
)
def test_a_site_file_beyond_the_limits_is_refused(run, lines, words):
    result = run(lines, "inspect")
    assert (result.returncode, len(result.stderr.splitlines()), words in result.stderr) == (2, 1, True)


@pytest.mark.parametrize(
    ("line", "pixel_m"),
    [
        ("land_cover: {path: huge.vrt, legend: dynamic_world}", 0.01),
        ("reference: huge.vrt", 0.01),
        ("reference: huge.vrt", 10),
    ],
)
def test_a_label_raster_beyond_the_limits_is_refused(run, tmp_path, line, pixel_m):
    transform = Affine(pixel_m, 0, GRID.west, 0, -pixel_m, GRID.north)
    rasterio.open(
        tmp_path / "huge.vrt", "w", "VRT", 2_000_000, 2_000_000, 1, GRID.crs, transform, "uint8"
    ).close()
    result = run(f"imagery: scenes\n{line}", "inspect")
    assert (result.returncode, "the limit for labels is" in result.stderr) == (2, True)


def test_a_kml_with_expanding_entities_is_refused(run, tmp_path):
    entities = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    (tmp_path / "a.kml").write_text(f'<!DOCTYPE kml [<!ENTITY e0 "a">{entities}]><kml>&e11;</kml>')
    result = run("imagery: scenes\nreference: a.kml", "inspect")
    assert (result.returncode, "Cannot read" in result.stderr) == (2, True)


@pytest.mark.parametrize("kind", [InputError, ValueError, pydantic.ValidationError])
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Site(name="a", year=1900, imagery="scenes"), "^year: .*not 1900"),
        (lambda: Source(), "either 'path' or 'stac'"),
        (lambda: TrainerConfig(max_stepz=1), "Did you mean 'max_steps'"),
        (lambda: replace(CompositeConfig(), max_cloud=0), "^max_cloud: "),
    ],
)
def test_a_config_class_raises_what_the_docs_promise_and_what_it_raised_before(kind, make, words):
    with pytest.raises(kind, match=words):
        make()
