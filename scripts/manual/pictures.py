"""Run the examples of the pages named, or of all, and store their pictures and what they print."""

import contextlib
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from pages import PAGES, read, run

for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
    text, outputs = read(page), []
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example, printed in run(page):
            if example["picture"] and plt.get_fignums():
                plt.gcf().savefig(page.parent / example["picture"], dpi=110, bbox_inches="tight")
            if example["output"] is not None:
                outputs.append((example.span("output"), printed))
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")
    print(page.name, *(printed for _, printed in outputs), sep="\n", flush=True)
