"""What a user of Jupyter sees while a command runs."""

import nbformat
from nbclient import NotebookClient


def test_a_notebook_shows_progress_and_the_size_of_a_download(services, site_file, tmp_path):
    services.write("items", [services.item(min(site_file.parent.glob("scenes/*_12203?_2020*")))])
    area = str(site_file.with_name("reference.gpkg"))
    code = f"""
import ebia_dl
from ebia_dl.config import Site
site = Site(name="a", year=2020, area={area!r}, imagery={services.source!r})
ebia_dl.prepare(site, {str(tmp_path / "out")!r}, tile_size=75)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    outputs = NotebookClient(notebook).execute().cells[0].outputs
    shown = "".join(each.text for each in outputs if each.get("name") == "stdout")
    assert "7 files of 1 scenes" in shown and " MB" in shown
    assert "Composite: 4 of 4" in shown
