"""Measure how often the error bar holds, on seeded random cases.

Each case is appended to the log as it finishes, so a run that is stopped goes on where it was.
A case is within `error` if it misses by no more than that and the reference's own error.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

# The reference solver is shared with the tests.
sys.path.append(str(Path(__file__).parents[2] / "tests" / "reference"))

import allee
import flows
import networks
import numpy as np
import rough
import sdes
import series
import warped

import fpsolver as fp


def record(name, group, run):
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=fp.ConvergenceWarning):
            result, value, reference, doubt = run()
    except Exception as error:
        return {"name": name, "group": group, "failure": repr(error)}
    return {
        "name": name,
        "group": group,
        "converged": bool(result.converged),
        "error": float(result.error),
        "miss": abs(float(value - reference)),
        "doubt": float(doubt),
        "method": result.method,
        "shape": result.shapes[-1],
        "notes": result.notes,
        "seconds": round(time.perf_counter() - start, 1),
    }


def summary(group, records):
    solved = [r for r in records if "failure" not in r and np.isfinite(r["miss"])]
    good = [r for r in solved if r["converged"]]
    miss, error, doubt = (np.array([r[key] for r in good]) for key in ("miss", "error", "doubt"))
    cells = [
        group,
        len(records),
        len(records) - len(solved),
        len(good),
        (miss <= error + doubt).sum(),
        (miss > 3 * error + doubt).sum(),
        (doubt > error / 2).sum(),
        f"{miss.max():.1e}",
        f"{np.median(miss / error):.3f}",
    ]
    print("|", " | ".join(map(str, cells)), "|")
    least = 0.95 if group.startswith("Rough") else 0.98  # The share that must converge.
    covered = (miss <= error + doubt).mean() >= 0.99 and (miss <= 3 * error + doubt).all()
    return len(solved) == len(records) and len(good) >= least * len(records) and covered


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("log", type=Path, help="a JSON Lines file for the cases")
parser.add_argument("--allee", type=int, default=100, help="how many Allee cases")
parser.add_argument("--sdes", type=int, default=50, help="how many SDEs")
parser.add_argument("--flows", type=int, default=50, help="how many flows that are no gradients")
parser.add_argument("--warped", type=int, default=100, help="how many with exact answers")
parser.add_argument("--lines", type=int, default=300, help="how many rough models in 1D")
parser.add_argument("--planes", type=int, default=50, help="how many rough, separable ones in 2D")
parser.add_argument("--series", type=int, default=50, help="how many deep Allee cases")
parser.add_argument("--networks", type=int, default=60, help="how many reaction networks")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

cases = [
    ("Allee", *allee.draw(np.random.default_rng([options.seed, 0, k])))
    for k in range(options.allee)
]
cases += [
    ("SDEs", *sdes.draw(np.random.default_rng([options.seed, 1, k]), k))
    for k in range(options.sdes)
]
cases += [
    ("Flows", *flows.draw(np.random.default_rng([options.seed, 2, k]), k))
    for k in range(options.flows)
]
cases += [
    ("Warped flows", *warped.draw(np.random.default_rng([options.seed, 6, k]), k))
    for k in range(options.warped)
]
cases += [
    (f"Rough, {dim}D", *rough.draw(np.random.default_rng([options.seed, 2 + dim, k]), k, dim))
    for dim, count in ((1, options.lines), (2, options.planes))
    for k in range(count)
]
cases += [
    ("Series", *series.draw(np.random.default_rng([options.seed, 7, k])))
    for k in range(options.series)
]
cases += [
    ("Networks", *networks.draw(np.random.default_rng([options.seed, 8, k]), k))
    for k in range(options.networks)
]
options.log.touch()
done = {r["name"]: r for r in map(json.loads, options.log.read_text().splitlines())}
for group, name, _, run in sorted(cases, key=lambda case: case[2]):
    if name not in done:
        done[name] = record(name, group, run)
        with options.log.open("a") as log:
            print(json.dumps(done[name]), file=log)

print(
    "| Cases | Drawn | Failed | Converged | Within `error` | Off by 3× `error` | Reference's own "
    "error above half of `error` | Largest miss | Median miss over `error` |\n" + "|---" * 9 + "|"
)
groups = dict.fromkeys(case[0] for case in cases)
met = [summary(g, [done[name] for group, name, *_ in cases if group == g]) for g in groups]
raise SystemExit(0 if all(met) else 1)
