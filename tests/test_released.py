"""What was written against a release keeps working."""

import json
import runpy
import sys
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_program_of_the_first_release_runs_after_the_upgrade_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program.py", str(FIXTURES / "format_1"), str(tmp_path)])
    runpy.run_path(str(FIXTURES / "released/program.py"))
    found, then = (
        json.loads((folder / "found.json").read_text()) for folder in (tmp_path, FIXTURES / "released")
    )
    assert set(found.pop("columns")) >= set(then.pop("columns"))  # a release may add some
    assert found == then
