"""Every notebook runs, and is stored with output that is fit to browse."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).resolve().parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "notebooks.py"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    """Errors and warnings. Matplotlib's notice on a slow first start is neither."""
    return [
        output
        for output in outputs(notebook)
        if output.output_type == "error"
        or (output.get("name") == "stderr" and "font cache" not in output.text)
    ]


def test_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_stored_output_is_complete_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert pictures(notebook) > 0
    assert not complaints(notebook)
    assert not any("execution" in cell.metadata for cell in code)
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w)])/[\w.-]+/[\w.-]+", text), "an absolute path"
    assert path.stat().st_size < 320_000


@each_notebook
@pytest.mark.large
def test_runs_without_warnings(path):
    fresh = SCRIPT["execute"](path)
    assert not complaints(fresh)
    assert pictures(fresh) == pictures(nbformat.read(path, as_version=4))


def test_a_failing_notebook_is_left_as_it_was(tmp_path, capsys):
    path = tmp_path / "broken.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("1 / 0")]), path)
    before = path.read_bytes()
    assert SCRIPT["main"]([str(path)]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert path.read_bytes() == before
    assert SCRIPT["main"]([str(tmp_path / "missing.ipynb")]) == 2
