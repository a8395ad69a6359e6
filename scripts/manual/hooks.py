"""MkDocs hooks: the notebooks become pages, and equations become MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
EQUATION = re.compile(
    r'(<(span|div) class="arithmatex">)\s*\\[(\[](.*?)\\[)\]]\s*(</\2>)', re.DOTALL
)


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, found = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages = {f"{path.stem}.md": text.replace("](../docs/", "](../"), **found["outputs"]}
        for name, content in pages.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """In the sources, a link to a notebook leads to its file."""
    markdown = re.sub(r"\]\((?:\.\./)?((?:\.\./)?notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    return re.sub(r"\]\((\d\w+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    def typeset(match):
        display = "block" if match[2] == "div" else "inline"
        return match[1] + convert(html.unescape(match[3]), display=display) + match[4]

    return EQUATION.sub(typeset, content)
