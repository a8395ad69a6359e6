"""The manual builds, its examples print what they show, and its reference is complete."""

import dataclasses
import inspect
import re
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from pages import DOCS, EXAMPLE, FENCE, PAGES, ROOT, read, run

import fpsolver as fp
from fpsolver.sweeps.reading import read_study

PUBLIC = {
    f"fpsolver{prefix}.{name}": getattr(module, name)
    for prefix, module in {"": fp, ".theory": fp.theory, ".examples": fp.examples}.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
RESULTS = [
    value
    for value in PUBLIC.values()
    if inspect.isclass(value)
    and dataclasses.is_dataclass(value)
    and not issubclass(value, fp.Model | fp.Axis | fp.Plan)
]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if EXAMPLE.search(read(page))])
@pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning")
@pytest.mark.large
def test_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in run(page):
        assert example["output"] in (None, printed)
    plt.close("all")


def test_the_sample_study_is_read(tmp_path):
    [source] = [
        m[2] for m in FENCE.finditer(read(DOCS / "guides/study_files.md")) if m[1] == "toml"
    ]
    (tmp_path / "study.toml").write_text(source)
    assert len(read_study(tmp_path / "study.toml")) == 60


@each(PAGES)
def test_links_lead_somewhere_in_the_plain_files_too(page):
    targets = re.findall(r"\]\(([^)\s#:]+)[#)]", FENCE.sub("", read(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def build(config, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", config, "-d", site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.large
def test_the_site_has_equations_notebooks_a_reference_and_a_search(tmp_path):
    done = build(ROOT / "mkdocs.yml", tmp_path)
    assert done.returncode == 0, done.stderr
    equations = read(tmp_path / "method/equations.html")
    assert "<mfrac>" in equations and "\\frac" not in equations
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        assert "<img" in read(tmp_path / "notebooks" / f"{notebook.stem}.html")
    reference = "".join(map(read, (tmp_path / "reference").glob("*.html")))
    assert [name for name in PUBLIC if f'id="{name}"' not in reference] == []
    assert "quasi-stationary" in read(tmp_path / "search/search_index.json")


@pytest.mark.large
def test_a_broken_link_fails_the_build(tmp_path):
    config = re.sub(r"(?ms)^hooks:.*?$|^plugins:.*", "", read(ROOT / "mkdocs.yml"))
    (tmp_path / "mkdocs.yml").write_text(config, encoding="utf-8")
    (tmp_path / "docs").mkdir()
    shutil.copy(DOCS / "style.css", tmp_path / "docs")
    (tmp_path / "docs/index.md").write_text("# Start\n\n[Gone](index.md#nowhere)\n")
    done = build(tmp_path / "mkdocs.yml", tmp_path / "site")
    assert done.returncode != 0 and "#nowhere" in done.stderr


def test_the_map_names_files_that_exist():
    paths = re.findall(r"`([\w/]+\.py|\w+/\w*)`", read(DOCS / "method/architecture.md"))
    missing = {p for p in paths if not ((ROOT / "fpsolver" / p).exists() or (ROOT / p).exists())}
    assert paths and missing <= {"site/"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_and_its_result_with_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    described = re.findall(r"^    \**(\w+): ", text.partition("Returns:")[0], re.MULTILINE)
    assert set(described) == set(inspect.signature(PUBLIC[name]).parameters)
    assert "\nReturns:\n" in text and "\nExamples:\n    >>> " in text


@pytest.mark.parametrize("result", RESULTS)
def test_a_result_describes_each_of_its_fields(result):
    text = "".join(kind.__doc__ or "" for kind in result.__mro__)
    names = [field.name for field in dataclasses.fields(result)]
    names += [k for k, x in inspect.getmembers(result) if isinstance(x, property) and not x.__doc__]
    assert [name for name in names if name[0] != "_" and f" {name}: " not in text] == []
