"""Install the oldest versions that pyproject.toml allows, and run the main job with them.

    python scripts/minimums.py

All of it happens in a scratch folder. The status is 0 if every step works.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# Between them, these steps use every dependency.
STEPS = [
    "solve --N 40 --I 1 --T 1 --tol 1e-2 --out solution.nc --json",
    "plot solution.nc --out solution.png",
    "sweep points.csv --I 1 --T 0 --out scan",
    "fit times.xlsx --free I --N 12 --T 0",
]
WORKBOOK = """
import openpyxl
book = openpyxl.Workbook()
for cell in ["time", 120.5, 40.0, 310.0, 75.0]:
    book.active.append([cell])
book.save("times.xlsx")
"""
LOG_TAU = 17.0730596  # of the first step, from tests/reference/log_tau.csv


def pins(pyproject: str) -> list[str]:
    """Each dependency at its declared minimum."""
    declared = tomllib.loads(pyproject)["project"]["dependencies"]
    if loose := [entry for entry in declared if not re.fullmatch(r"[\w.-]+>=[\d.]+", entry)]:
        sys.exit(f"{loose[0]!r} has no plain minimum. Write it as name>=version.")
    return [entry.replace(">=", "==") for entry in declared]


def main() -> None:
    wanted = pins((ROOT / "pyproject.toml").read_text("utf-8"))
    with tempfile.TemporaryDirectory(prefix="fpsolver-minimums-") as scratch:
        folder = Path(scratch)
        python = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
        environment.pop("PYTHONPATH", None)

        def run(*arguments: str) -> str:
            print("python", *arguments, flush=True)
            command = [str(python), *arguments]
            done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
            if done.returncode:
                sys.exit("That step failed. Raise the minimum of the package at fault.")
            return done.stdout.decode(errors="replace")

        venv.create(folder / "venv", with_pip=True)
        # A copy is installed, since pip would leave a build folder in the checkout.
        shutil.copytree(ROOT / "fpsolver", folder / "source" / "fpsolver")
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, folder / "source")
        run("-m", "pip", "install", "--quiet", "--no-compile", "./source", *wanted)
        (folder / "points.csv").write_text("N\n10\n20\n")
        run("-c", WORKBOOK)
        outputs = [run("-m", "fpsolver", *step.split()) for step in STEPS]
    solution = json.loads(outputs[0])
    if not abs(solution["log_tau"] - LOG_TAU) <= solution["error"]:
        sys.exit(f"ln τ is {solution['log_tau']}, and should be {LOG_TAU}.")
    print("The declared minimums work.")


if __name__ == "__main__":
    main()
