"""Running a study from its text, and reading its table."""

import csv


def arguments(folder, text, *more):
    (folder / "points.csv").write_text(text)
    paths = str(folder / "points.csv"), "--out", str(folder / "out")
    return ["sweep", *paths, "--I", "0", "--T", "0", *more]


def table(folder):
    with open(folder / "results.csv", newline="") as file:
        return list(csv.DictReader(file))
