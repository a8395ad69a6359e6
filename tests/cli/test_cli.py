"""The command line, as its users see it."""

import json
import math
import os
import signal
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import fpsolver as fp
from fpsolver import cli
from fpsolver.cli.report import progress
from fpsolver.errors import ConvergenceWarning

MODEL = ["--N", "40", "--I", "1", "--T", "1"]
PROGRAM = [sys.executable, "-m", "fpsolver"]
SOLVE = "fpsolver.analyses.solve.solve"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return cli.main(arguments), *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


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
def test_asymptotic_estimate_and_comparison_need_no_grid(run):
    flags = ["--N", "1e6", "--I", "1", "--T", "1"]
    status, out, _ = run("solve", *flags, "--asymptotic")
    assert status == 0 and "(asymptotic)" in out
    record = strict_json(run("solve", *flags, "--asymptotic", "--json")[1])
    assert record["asymptotic"] is True
    assert record["log_tau"] == pytest.approx(387906.718 + 1.5411, abs=3e-3)
    status, out, _ = run("compare", *flags, "--json")
    rows = strict_json(out)["rows"]
    assert status == 0 and rows["pde"]["log_tau"] is None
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
        ("solve --N 1e6 --I 1 --T 1", "ln τ"),
        ("instanton --I -2 --T 1", "I is -2"),
        ("solve --N 1e6 --I 1 --T 1", "--asymptotic"),
        ("solve --N 40 --I 1 --V 1 --T 1", "Both --I and --V"),
        ("solve --N 40 --V -1 --T 1", "V is -1"),
        ("solve --N 40 --I 1 --tau-c 1", "--N and --tau-c belong to different sets"),
        ("solve --N 40 --I 1 --T 1 --master", "--N and --master"),
        ("solve --K 1e4 --D 0", "Missing --delta"),
        ("solve --K 1e4 --delta 1.5", "delta is 1.5"),
        ("solve --K 1e4 --delta 0.1 --master --asymptotic", "leave out --master"),
        ("solve --N 40 --I 1 --T 1 --asymptotic --out a.nc", "--out needs a grid"),
        ("solve --model kramers --K 3", "--K belongs"),
        ("compare --K 1e4 --delta 0.1 --master", "not MasterEquation"),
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


@pytest.mark.large
def test_start_up_leaves_slow_imports_out():
    slow = "{'matplotlib', 'xarray', 'optax', 'diffrax', 'h5py'}"
    code = f"import sys, fpsolver.cli.solutions, fpsolver.exports; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache with XDG_CACHE_HOME")
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
@pytest.mark.parametrize("usable", [True, False])
@pytest.mark.large
def test_cache_is_filled_if_it_can_be(tmp_path, variable, usable):
    if not usable:
        (tmp_path / "home").write_text("a file, where a folder should be")
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env[variable] = str(tmp_path / "home" / "cache")
    arguments = ["solve", "--N", "10", "--I", "0", "--T", "0", "--shape", "64", "--json"]
    done = subprocess.run(PROGRAM + arguments, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "cache" not in done.stderr
    assert any(tmp_path.rglob("*-cache")) == usable


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.large
def test_ctrl_c_leaves_no_traceback():
    code = (
        "import time; from fpsolver import cli; from fpsolver.analyses import solve\n"
        "solve.solve = lambda *_, **__: (print(flush=True), time.sleep(60))\n"
        "cli.launch()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, "solve", *MODEL], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=30)
    assert process.returncode == -signal.SIGINT and b"Traceback" not in err


USER_FILE = """\
import fpsolver as fp
print("building")

def make(half=1.1):
    axis = fp.Axis("x", -half, half, "absorbing", "absorbing")
    return fp.SDE(drift, noise, {"speed": 1.0}, [axis])

drift, noise = lambda x, p: p["speed"], lambda x, p: 1.5
channel = make()
well = fp.SDE(lambda x, p: x - x**3, lambda x, p: p["N"], {"N": 0.2}, [fp.Axis("x", -2, 2)])
"""


@pytest.fixture
def user_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    # As a Windows editor saves it.
    (tmp_path / "my model.py").write_text(USER_FILE, encoding="utf-8-sig", newline="\r\n")
    return tmp_path / "my model.py"


@pytest.mark.large
def test_a_function_gets_its_arguments_and_the_model_the_rest(run, user_file):
    flags = ["--model", "my model.py:make", "--set", "half=1", "--set", "speed=2.2"]
    status, out, _ = run("solve", *flags, "--json", "--out", "a.nc", "--plot", "a.png")
    record, rate = strict_json(out), 2.2**2 / 4.5 + 1.125 * (math.pi / 2) ** 2
    assert status == 0 and record["log_tau"] == pytest.approx(-math.log(rate), abs=1e-4)
    assert record["gradient"]["speed"] == pytest.approx(-2.2 / 2.25 / rate, abs=1e-4)
    assert 0 < record["gradient_error"]["speed"] < 1e-3
    upper = 1 / (1 + math.exp(-2 * 2.2 / 2.25))
    assert record["exit_probability"]["x.upper"] == pytest.approx(upper, abs=1e-4)


WALLED = """\
import fpsolver as fp

def make(half=1.0, sigma=1.5):
    axis = fp.Axis("x", -half, half, "absorbing", "absorbing")
    params = {"half": half, "sigma": sigma}
    return fp.SDE(lambda x, p: -x, lambda x, p: p["sigma"], params, [axis])
"""


@pytest.mark.large
def test_an_argument_that_moves_a_wall_gets_no_derivative(run, user_file):
    user_file.write_text(WALLED)
    flags = ["--model", "my model.py:make"]
    record = strict_json(run("solve", *flags, "--set", "sigma=1.4142136", "--json")[1])
    # With σ² = 2 the lowest mode is 1 − x², and its rate is 2.
    assert record["log_tau"] == pytest.approx(-math.log(2), abs=1e-4)
    assert record["gradient"]["half"] is None and record["gradient"]["sigma"] < 0
    assert "half also moves a wall" in record["notes"][-1]
    out = run("solve", *flags, "--out", "a.nc")[1]
    assert "∂sigma" in out and "∂half" not in out and "half also moves a wall" in out
    assert np.isnan(fp.load("a.nc").gradient.sel(parameter=["half", "sigma"])).values.tolist() == [
        True,
        False,
    ]
    slopes = strict_json(run("instanton", *flags, "--end", "1", "--json")[1])["action_gradient"]
    assert slopes == {"half": None, "sigma": pytest.approx(-2 / 1.5**3, rel=1e-4)}


def test_a_failed_point_suggests_no_flag_that_sweep_lacks(run, tmp_path):
    (tmp_path / "points.csv").write_text("N\n1e6\n")
    status, _, err = run("sweep", "points.csv", "--I", "0", "--T", "0", "--out", "scan")
    assert status == 1 and "ln τ ≈ 66666" in err and "--" not in err


@pytest.mark.parametrize("width", [60, 80])
def test_comparison_breaks_its_lines_between_words(run, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    out = run("compare", "--N", "1e6", "--I", "1", "--T", "1")[1]
    assert max(map(len, out.splitlines())) <= width
    assert out.split() == repr(fp.compare(fp.Allee(1e6, 1, 1))).split()


@pytest.mark.large
def test_passage_and_committor_commands(run, user_file):
    flags = ["--model", "my model.py:channel", "--set", "speed=2.2", "--start", "0", "--json"]
    assert strict_json(run("passage", *flags)[1])["tau"] == pytest.approx(0.39577256, rel=1e-4)
    record = strict_json(run("committor", *flags, "--target", "x.upper")[1])
    assert record["probability"] == pytest.approx(0.89577256, rel=1e-4)


@pytest.mark.large
def test_instanton_and_stationary_state_of_a_users_model(run, user_file):
    flags = ["--model", "my model.py:well"]
    status, out, _ = run("instanton", *flags, "--start", "-1", "--end", "-0.5")
    rows = {line.split()[0]: line.split() for line in out.splitlines() if line.strip()}
    assert status == 0 and float(rows["S"][1]) == pytest.approx(0.75**2 / 2 / 0.2**2)
    assert float(rows["∂S/∂N"][1]) == pytest.approx(-(0.75**2) / 0.2**3, rel=1e-4)
    assert run("stationary", *flags, "--out", "a.nc")[0] == 0
    state = fp.load("a.nc")
    assert float((state.density * state.volume * state.x).sum()) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--model maier_stein --N 3", "--N belongs to the Allee model"),
        ("--N 3 --I 1 --T 1 --set N=4", "--set needs --model"),
        ("--model maier_stien", "Did you mean maier_stein?"),
        ("--model maier_stein --set bta=2", "Did you mean beta?"),
        ("--model maier_stein --set beta", "--set is 'beta'"),
        ("--model maier_stein --set beta=nan", "finite number"),
        ("--model maier_stein --set beta=1 --set beta=2", "twice"),
        ("--model maier_stein --set sigma=-1", "sigma is -1"),
        ("--model absent.py:sde", "Cannot read 'absent.py'"),
        ("--model absent.py", "file.py:name"),
    ],
)
def test_bad_model_flags_get_one_line(run, arguments, cause):
    status, out, err = run("solve", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("a = 1\nsde = (", "m.py, line 2: SyntaxError"),
        ("def sde():\n    return 1 / 0", "m.py, line 2: ZeroDivisionError"),
        ("raise SystemExit", "m.py, line 1: The file exits"),
        ("sde = 3", "Name an fp.SDE"),
        ("def sde(): pass", "Make it return an fp.SDE"),
        ("def sde(a): pass", "needs a value for a"),
        ("def sdes(): pass", "Did you mean sdes?"),
        (
            "import math, fpsolver as fp\nf = lambda x, p: math.sin(x[0])\n"
            "sde = fp.SDE(f, f, axes=[fp.Axis('x', 0, 1)])",
            "m.py, line 2: JAX cannot trace drift",
        ),
    ],
)
def test_faults_in_the_users_file_get_one_line(run, user_file, source, cause):
    user_file.with_name("m.py").write_text(source)
    status, out, err = run("solve", "--model", "m.py:sde")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
