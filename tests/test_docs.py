"""The manual's examples run, its links lead somewhere, and its reference matches the code."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.sweeps.reading import read_study

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PUBLIC = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in {"fp": fp, "fp.theory": fp.theory, "fp.examples": fp.examples}.items()
    for name in module.__all__
}


RESULTS = [
    getattr(fp, name)
    for name in fp.__all__
    if name[0].isupper() and not issubclass(getattr(fp, name), fp.Model | fp.Axis | Exception)
]


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    """Each fenced block, with the number of lines before it."""
    text = read(page)
    found = (match for match in FENCE.finditer(text) if match[1] == language)
    return [(text.count("\n", 0, match.start(2)), match[2]) for match in found]


def prose(page):
    return FENCE.sub("", read(page))


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(page):
    """The names that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if blocks(page, "python")])
@pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning")
@pytest.mark.large
def test_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The README has to stand alone. It names the imports that the other pages assume.
    names = {"fp": fp, "jax": jax, "jnp": jnp, "np": np} if page.parent == DOCS else {}
    for line, source in blocks(page, "python"):
        if source.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(source, names, page.name, str(page), line)
            runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs
        else:
            exec(compile("\n" * line + source, str(page), "exec"), names)


def test_the_sample_study_is_read(tmp_path):
    [(_, source)] = blocks(DOCS / "study_files.md", "toml")
    (tmp_path / "study.toml").write_text(source)
    assert len(read_study(tmp_path / "study.toml")) == 60


@each(PAGES)
def test_relative_links_lead_somewhere(page):
    dead = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append(link)
    assert not dead


def test_every_page_and_notebook_is_listed():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))
    notebooks = {f"../notebooks/{path.name}" for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert notebooks <= set(links(DOCS / "paper.md"))


def test_the_map_names_files_that_exist():
    paths = re.findall(r"`([\w/]+\.py|\w+/\w*)`", read(DOCS / "architecture.md"))
    assert paths
    assert [p for p in paths if not ((ROOT / "fpsolver" / p).exists() or (ROOT / p).exists())] == []


def test_the_reference_has_every_public_name_and_no_other():
    listed = re.findall(r"`(fp\.[\w.]+)[(`]", read(DOCS / "reference.md"))
    assert set(listed) == set(PUBLIC)


def test_the_reference_has_the_signatures_of_the_code():
    text, missing = read(DOCS / "reference.md"), []
    for name, value in PUBLIC.items():
        if not callable(value) or value in [*RESULTS, fp.Model]:
            continue
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        given = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
        bare = [p.replace(annotation=p.empty) for p in given.values() if p.name != "self"]
        if (call := f"`{name}{inspect.Signature(bare)}`") not in text:
            missing.append(call)
    assert not missing


@pytest.mark.parametrize("result", [fp.Solution, fp.Instanton])
def test_the_reference_has_the_fields_of_the_exported_results(result):
    fields = {field.name for field in dataclasses.fields(result)}
    fields |= {name for name, _ in inspect.getmembers(result, lambda x: isinstance(x, property))}
    listed = set(re.findall(r"`(\w+)`", read(DOCS / "reference.md")))
    assert {name for name in fields if not name.startswith("_")} <= listed
