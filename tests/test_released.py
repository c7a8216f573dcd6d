"""What was written against a release keeps working."""

import json
import runpy
import sys
from pathlib import Path

import pytest
from surface import surface

FIXTURES = Path(__file__).parent / "fixtures"
SURFACES = sorted((FIXTURES / "released").glob("surface_*.json"))


def test_a_program_of_the_first_release_runs_after_the_upgrade_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program.py", str(FIXTURES / "format_1"), str(tmp_path)])
    runpy.run_path(str(FIXTURES / "released/program.py"))
    found, then = (
        json.loads((folder / "found.json").read_text()) for folder in (tmp_path, FIXTURES / "released")
    )
    assert set(found.pop("columns")) >= set(then.pop("columns"))  # a release may add some
    assert found == then


@pytest.mark.parametrize("file", SURFACES, ids=lambda file: file.stem)
def test_every_released_call_still_binds(file):
    now = surface()["signatures"]
    for name, then in json.loads(file.read_text())["signatures"].items():
        assert then.keys() <= now[name].keys(), name
        for key, parameter in now[name].items():
            before = then.get(key, {"place": None, "required": False})
            assert before["place"] in (None, parameter["place"]), (name, key)
            assert before["required"] or not parameter["required"], (name, key)


@pytest.mark.parametrize("kind", ["members", "keys"])
@pytest.mark.parametrize("file", SURFACES, ids=lambda file: file.stem)
def test_no_released_member_or_config_key_is_gone(file, kind):
    now = surface()[kind]
    for name, then in json.loads(file.read_text())[kind].items():
        assert set(then) <= set(now[name]), name
