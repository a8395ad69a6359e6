"""The command line, as its users see it."""

import math
import os
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from strict import strict_json

import fpsolver as fp
from fpsolver.cli.report import progress
from fpsolver.errors import ConvergenceWarning

MODEL = ["--N", "40", "--I", "1", "--T", "1"]
SOLVE = "fpsolver.analyses.solve.solve"


@pytest.mark.large
def test_solve_prints_stores_and_draws_one_result(run, tmp_path):
    status, out, _ = run("solve", *MODEL, "--json", "--out", "a.nc", "--plot", "first.png")
    record, model = strict_json(out), fp.Allee(40, 1, 1)
    solution, path = fp.solve(model), fp.instanton(model)
    assert status == 0 and record["converged"] is True
    assert record["log_tau"] == pytest.approx(float(solution.log_tau), abs=1e-10)
    assert 0 < record["error"] <= 1e-4
    assert record["action"] == pytest.approx(float(path.action))
    for name in "NIT":
        assert record["gradient"][name] == pytest.approx(float(solution.gradient[name]))
        assert record["action_gradient"][name] == pytest.approx(float(path.gradient[name]))
    assert fp.load("a.nc").log_tau == record["log_tau"]
    assert run("plot", "a.nc")[:2] == (0, "a.png\n")
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "first.png").read_bytes()


def test_table_sets_the_instanton_beside_the_solution(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    status, out, _ = run("solve", *MODEL)
    rows = {line.split("  ")[0]: line.split() for line in out.splitlines()}
    assert status == 0
    # The prefactor, ln C ≈ 1.54, is all that separates the two columns.
    assert float(rows["ln τ"][2]) - float(rows["ln τ"][-1]) == pytest.approx(1.54, abs=0.1)
    for name in "NIT":
        exact, leading = map(float, rows[f"∂ln τ/∂{name}"][-2:])
        assert leading == pytest.approx(exact, rel=0.1)


@pytest.mark.large
def test_one_grid_gives_valid_json_with_no_error_estimate(run):
    status, out, _ = run("solve", *MODEL, "--shape", "64x32", "--json")
    record = strict_json(out)
    assert (status, record["error"], record["shapes"]) == (0, None, [[64, 32]])


def test_missed_tolerance_exits_with_1_and_says_so(run, monkeypatch):
    solve = fp.solve

    def missing(model, **_):
        warnings.warn("Loosen tol.", ConvergenceWarning, stacklevel=1)
        return eqx.tree_at(lambda s: s.converged, solve(model), np.asarray(False))

    monkeypatch.setattr(SOLVE, missing)
    status, out, err = run("solve", *MODEL)
    assert status == 1 and "NOT CONVERGED" in out
    assert err == "fpsolver: Warning: Loosen tol.\n"


def test_instanton_needs_no_population_scale(run):
    status, out, _ = run("instanton", "--I", "0", "--T", "1", "--json", "--plot", "p.svg")
    record = strict_json(out)
    assert status == 0 and record["action"] == pytest.approx(2 / 3, rel=1e-7)
    assert record["log_tau"] is None and set(record["action_gradient"]) == {"I", "T"}
    assert os.path.getsize("p.svg") > 1000
    out = run("instanton", "--N", "30", "--I", "0", "--T", "1")[1]
    assert float(out.split()[-1]) == pytest.approx(20)


def test_variance_stands_in_for_intensity(run):
    record = strict_json(run("instanton", "--V", "0.5", "--T", "4", "--json")[1])
    assert record["parameters"] == {"I": 2, "T": 4}


@pytest.mark.large
def test_population_is_reported_and_stored_in_its_own_units(run):
    flags = ["--K", "80", "--delta", "0.5", "--D", "0.025", "--tau-c", "2"]  # Allee(10, 1, 1)
    status, out, _ = run("solve", *flags, "--json", "--out", "a.nc", "--plot", "a.png")
    record, path = strict_json(out), fp.instanton(fp.Allee(10, 1, 1))
    by_I, by_T = (float(path.gradient[name]) for name in "IT")
    slopes = {"K": by_I / 80, "delta": 2 * by_T, "D": 40 * by_I, "tau_c": by_T / 2}
    assert status == 0 and record["action_gradient"] == pytest.approx(slopes)
    points = fp.load("a.nc").path.values
    np.testing.assert_allclose(points[[0, -1]], [[1.5, 0], [0.5, 0]], atol=1e-9)
    assert points[:, 1].max() == pytest.approx(np.max(path.xi) / 4)
    leading = strict_json(run("instanton", *flags, "--json")[1])
    assert leading["log_tau"] == pytest.approx(float(path.log_tau) + math.log(2))
    assert leading["action_gradient"] == pytest.approx(slopes)
    rows = {line.split("  ")[0]: line.split() for line in run("solve", *flags)[1].splitlines()}
    by_delta = 60 * float(path.action) + 10 * slopes["delta"] - 2
    assert float(rows["∂ln τ/∂delta"][-1]) == pytest.approx(by_delta, rel=1e-4)


@pytest.mark.large
def test_master_equation_stores_its_path_in_individuals(run):
    status, out, _ = run("solve", "--K", "200", "--delta", "0.3", "--master", "--out", "a.nc")
    assert status == 0 and "Master equation" in out
    np.testing.assert_allclose(fp.load("a.nc").path.values[[0, -1], 0], [260, 140])


@pytest.mark.large
def test_asymptotic_estimate_the_series_and_their_comparison(run):
    flags = ["--N", "1e6", "--I", "1", "--T", "1"]
    status, out, _ = run("solve", *flags, "--asymptotic")
    assert status == 0 and "(asymptotic)" in out
    record = strict_json(run("solve", *flags, "--asymptotic", "--json")[1])
    assert record["asymptotic"] is True
    assert record["log_tau"] == pytest.approx(387906.718 + 1.5411, abs=3e-3)
    status, out, _ = run("solve", *flags, "--json", "--plot", "a.png")
    assert status == 0 and strict_json(out)["method"] == "series"
    status, out, _ = run("compare", *flags, "--json")
    rows = strict_json(out)["rows"]
    assert status == 0 and rows["pde"]["log_tau"] == pytest.approx(record["log_tau"], abs=1e-5)
    assert rows["asymptotic"]["dlog_tau_dT"] == pytest.approx(record["gradient"]["T"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve --N -1 --I 1 --T 1", "N is -1"),
        ("solve --N 0 --I 1 --T 1", "N is 0"),
        ("solve --N 40 --I nan --T 1", "I is nan"),
        ("solve --N 40 --I 1 --T inf", "T is inf"),
        ("solve --N 40 --I 1 --T -inf", "T is -inf"),
        ("solve --N 40 --I -1e-3 --T 1", "I is -0.001"),
        ("solve --N forty --I 1 --T 1", "forty"),
        ("solve --N 40 --I 1", "Missing --T"),
        ("solve --N 40 --I 1 --T", "--T"),
        ("solve", "Missing --N, --I, --T"),
        ("solve --N 40 --I 1 --T 1 --tol -1e-4", "tol"),
        ("solve --N 40 --I 1 --T 1 --tol nan", "tol"),
        ("solve --N 40 --I 1 --T 1 --tol 1e-30", "tol"),
        ("solve --N 40 --I 1 --T 1 --shape big", "--shape"),
        ("solve --N 40 --I 1 --T 1 --device abacus", "abacus"),
        ("solve --N 40 --I 1 --T 1 --colour", "--colour"),
        ("solve --N 1e6 --I 1 --T 1 --method elements", "ln τ"),
        ("instanton --I -2 --T 1", "I is -2"),
        ("solve --N 1e6 --I 1 --T 1 --method elements", "--asymptotic"),
        ("solve --N 40 --I 1 --V 1 --T 1", "Both --I and --V"),
        ("solve --N 40 --V -1 --T 1", "V is -1"),
        ("solve --N 40 --I 1 --tau-c 1", "--N and --tau-c belong to different sets"),
        ("solve --N 40 --I 1 --T 1 --master", "--N and --master"),
        ("solve --K 1e4 --D 0", "Missing --delta"),
        ("solve --K 1e4 --delta 1.5", "delta is 1.5"),
        ("solve --K 1e4 --delta 0.1 --master --asymptotic", "leave out --master"),
        ("solve --N 40 --I 1 --T 1 --asymptotic --out a.nc", "--out needs a grid"),
        ("solve --model kramers --K 3", "--K belongs"),
        ("compare --N 1e6 --I 1 --T 1 --tol -1", "tol"),
        ("solve --n 40 --I 1 --T 1", "Did you mean --N?"),
        ("solve -N 40", "Did you mean --N?"),
        ("compare --t=1", "Did you mean --T?"),
        ("solve --tolerance 1", "Did you mean --tol?"),
        ("solve --dleta 1", "Did you mean --delta?"),
        ("solve --sigma 1", "--set name=value"),
        ("status scan --n 1", "no flag --n. See fpsolver status --help"),
        ("solve 40 1 1", "'40 1 1' follows no flag"),
        ("solve --N 40 50", "--N takes one value, but '50'"),
        ("solve --json yes", "--json takes no value"),
        ("solve --set a=1 b=2", "Repeat --set"),
        ("fit a.csv --free I T", "--free I,T"),
        ("fit --free I T a.csv", "--free I,T"),
        ("passage --start 1 -2", "--start -1,0"),
        ("plot my result.nc", "plot takes one path"),
        ("sweep a.toml --out scan.csv", "the sweep's folder"),
        ("instanton --I 1 --T 1 --out a.json", "--out writes netCDF"),
        ("dissolve", "dissolve"),
        ("plot absent.nc", "absent.nc"),
        ("plot", "FILE"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, cause):
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "absent/a.nc"], "folder does not exist"),
        (["--out", "."], "names a folder"),
        (["--out", ""], "names a folder"),
        (["--out", "a" * 300], "too long"),
        (["--out", "a.csv"], "--json"),
        (["--out", "a.PNG"], "--plot"),
        (["--plot", "a.docx"], "no picture format"),
        (["--out", "a.png", "--plot", "./a.png"], "same file"),
    ],
)
def test_bad_paths_are_refused_before_any_work(run, monkeypatch, flags, cause):
    monkeypatch.setattr(SOLVE, lambda *_, **__: pytest.fail("work began"))
    status, _, err = run("solve", *MODEL, *flags)
    assert status == 2 and cause in err
    assert os.listdir() == []


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine with no GPU")
def test_absent_gpu(run):
    status, _, err = run("solve", *MODEL, "--device", "gpu")
    assert status == 2 and "no GPU" in err


def test_plot_never_replaces_its_input(run):
    fp.instanton(fp.Allee(40, 1, 1)).save("misnamed.png")
    assert run("plot", "misnamed.png")[0] == 2
    assert fp.load("misnamed.png").kind == "instanton"


def test_progress_waits_for_a_long_run(capsys):
    with progress(quiet_for=math.inf) as early, progress(quiet_for=0) as late:
        early("early")
        late("late")
    assert capsys.readouterr() == ("", "fpsolver: [0 s] late\n")
