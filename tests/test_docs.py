"""The code in the manual, the notebooks and the example scripts runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", ["tour", "time_slices"])
def test_a_notebook_draws_without_warnings(name):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=120).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not re.search("Warning|Traceback", str(outputs) + str(notebook.metadata))


def test_the_cluster_example():
    command = [sys.executable, EXAMPLES / "cluster.py", "."]
    assert "uncertainty by day: [0." in subprocess.check_output(command, text=True)


def test_the_overview(tmp_path):
    runpy.run_path(EXAMPLES / "overview.py")["main"](tmp_path / "a.png")
    assert plt.imread(tmp_path / "a.png").std() > 0.1


def test_the_papers_figures(data, tmp_path):
    main = runpy.run_path(EXAMPLES / "paper.py")["main"]
    main([str(data / "walker_lake.nc"), ".", "--repeats", "2"], standalone_mode=False)
    assert len(list(tmp_path.glob("*.png"))) == 7
    row = re.search(
        r"ising \| misclassified \[%\] \| (\S+)", (tmp_path / "table.md").read_text()
    )
    assert float(row[1]) == pytest.approx(21.4, abs=0.7)
