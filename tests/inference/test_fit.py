"""Fits to synthetic extinction times."""

import json
import sys

import numpy as np
import pytest

import fpsolver as fp
from fpsolver import cli
from fpsolver.inference import space

WHITE = fp.Allee(N=10, I=1, T=0)


def log_tau(model, **changed):
    return float(fp.solve(model.with_parameters(changed), tol=1e-3).log_tau)


def draw(model, sizes, count, seed=0):
    taus = np.exp([log_tau(model, N=N) for N in sizes])
    return np.random.default_rng(seed).exponential(np.repeat(taus, count)), np.repeat(sizes, count)


@pytest.mark.large
def test_recovers_I_and_T_within_the_standard_errors():
    # ln τ is nearly linear in N, so I and T separate only with many observations.
    times, N = draw(fp.Allee(10, 1, 1), [4, 8, 16], 40_000)
    limit = np.quantile(times, 0.9)
    data = {"censored": times > limit, "conditions": {"N": N}}
    found = fp.fit(fp.Allee(10, 1.5, 0.7), np.minimum(times, limit), free=["I", "T"], **data)
    assert found.converged and found.identifiable and not found.notes
    for name in "IT":
        assert abs(found.values[name] - 1) < 2 * found.standard_errors[name] < 0.3
    assert found.correlation[0, 1] > 0.9


@pytest.mark.parametrize("start", [2, 90])
def test_matches_the_closed_form_from_far_away(start):
    times, _ = draw(WHITE, [45], 300)
    limit = np.median(times)
    censored, times = times > limit, np.minimum(times, limit)
    best = np.log(times.sum() / 150)
    assert abs(log_tau(WHITE, N=start) - best) > 10
    found = fp.fit(WHITE.with_parameters({"N": start}), times, free="N", censored=censored)
    solution = fp.solve(found.model)
    assert found.converged and not found.notes
    assert solution.log_tau == pytest.approx(best, abs=3e-3)
    assert found.standard_errors["N"] * solution.gradient["N"] == pytest.approx(150**-0.5, rel=0.01)
    assert found.log_likelihood == pytest.approx(-150 * (best + 1), abs=1e-3)


def test_a_start_too_small_to_matter_is_left():
    times = [np.exp(log_tau(WHITE))] * 100
    for start, bounds in (1e-8, None), (0, {"I": (1e-6, 100)}):
        found = fp.fit(fp.Allee(10, start, 0), times, free="I", bounds=bounds)
        assert found.converged and found.values["I"] == pytest.approx(1, abs=0.01)


def tilted(tilt, left=-2.5):
    axes = [fp.Axis("x", left, 0, upper="absorbing")]
    return fp.SDE(lambda x, p: x - x**3 + p["tilt"], lambda x, p: 0.6, {"tilt": tilt}, axes)


@pytest.mark.large
def test_notes_name_a_small_box_and_a_parameter_that_would_turn_negative():
    times = [float(fp.solve(tilted(-0.1)).tau)] * 100
    found = fp.fit(tilted(0.1), times, free="tilt")
    assert "let it turn negative" in found.notes[0] and "box" not in "".join(found.notes)
    bounds = {"tilt": (-1, 1)}
    assert "box is too small" in fp.fit(tilted(0, -1.3), times, free="tilt").notes[-1]
    best = fp.design(tilted(0, -1.3), free="tilt", bounds=bounds, log_tau=2.2)
    assert best.converged and "box is too small" in best.notes[-1]


def test_a_start_beyond_the_range_and_durations_are_refused():
    with pytest.raises(fp.RangeError, match="another start"):
        fp.fit(fp.MasterEquation(1e5, 0.3, 1e-6, 1), [1.0], free="K")
    with pytest.raises(fp.InputError, match="durations"):
        fp.fit(WHITE, np.array([3, 4], "timedelta64[D]"), free="I")


def test_steps_beyond_the_solvers_range_are_shortened(monkeypatch):
    refused = []

    def limited(model, tol):
        if model.N > 10.5:
            refused.append(model)
            raise fp.RangeError("Too large.")
        return fp.solve(model, tol=tol)

    times = [np.exp(log_tau(WHITE))]
    monkeypatch.setattr(space, "solve", limited)
    found = fp.fit(fp.Allee(5, 1, 0), times, free="N")
    assert refused and found.converged
    assert found.values["N"] == pytest.approx(10, abs=0.05)


def test_one_condition_cannot_separate_two_parameters():
    found = fp.fit(WHITE, draw(WHITE, [12], 200)[0], free=["N", "I"])
    assert found.converged and not found.identifiable
    assert found.standard_errors == {"N": np.inf, "I": np.inf}
    # White noise enters only through N/(1 + I).
    ratio = float(found.notes[0].split(" : ")[1].split()[0])
    assert ratio == pytest.approx((1 + found.values["I"]) / found.values["N"], rel=0.01)


def test_notes_on_doubtful_data():
    times, N = draw(WHITE, [6, 12], 200)
    with pytest.warns(fp.ConvergenceWarning, match="Every time is censored"):
        assert not fp.fit(WHITE, times, free="I", censored=True).identifiable
    bounded = fp.fit(WHITE, times, free="I", conditions={"N": N}, bounds={"I": (1.1, 3)})
    assert bounded.values == {"I": 1.1} and "lower bound" in bounded.notes[0]
    assert np.isnan(bounded.standard_errors["I"])
    (note,) = fp.fit(WHITE, times, free="I", conditions={"N": N[::-1]}).notes
    assert "does not fit" in note
    (note,) = fp.fit(WHITE, np.linspace(100, 140, 50), free="I").notes
    assert "not exponential" in note


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"times": [1, -2]}, "Observation 1: time is -2"),
        ({"times": []}, "one or more times"),
        ({"censored": [0, 2]}, "Observation 1: censored"),
        ({"censored": [0]}, "one per time"),
        ({"conditions": {"N": [4, 0]}}, "Observation 1: N is 0"),
        ({"conditions": {"I": [1, 2]}}, "both free and"),
        ({"free": "i"}, "Did you mean I"),
        ({"bounds": {"I": (2, 1)}}, "in order"),
        ({"bounds": {"N": (1, 2)}}, "not free"),
    ],
)
def test_bad_input_is_refused_before_any_solve(monkeypatch, changed, message):
    monkeypatch.setattr(space, "solve", None)
    with pytest.raises(fp.InputError, match=message):
        fp.fit(WHITE, **{"times": [1, 2], "free": "I"} | changed)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *flags):
        (tmp_path / "data.csv").write_text(text)
        return cli.main(["fit", "data.csv", "--T", "0", *flags]), *capsys.readouterr()

    return run


def test_command_fits_stores_and_draws(run, tmp_path):
    text = "Site;Time;Censored;N\na;20,5;no;6\nb;31;FALSE;6\nc;150;0;12\nd;300;Yes;12\n"
    status, out, _ = run(text, "--free", "I", "--json", "--out", "a.nc", "--plot", "a.png")
    data = {"censored": [0, 0, 0, 1], "conditions": {"N": [6, 6, 12, 12]}}
    found = fp.fit(WHITE, [20.5, 31, 150, 300], free="I", **data)
    assert status == 0 and json.loads(out)["values"] == pytest.approx(found.values)
    assert fp.load("a.nc").standard_error.item() == pytest.approx(found.standard_errors["I"])
    assert (tmp_path / "a.png").stat().st_size > 5000
    status, out, _ = run("time\n100\n200\n", "--free", "N,I", "--plot", "b.png")
    assert status == 1 and "cannot separate N and I" in out


CHANNEL = """
import fpsolver as fp

def channel(narrowing, width=1.0, sigma=1.0):
    walls = fp.Axis("x", 0, width / narrowing, lower="absorbing", upper="absorbing")
    params = {"width": width, "sigma": sigma}
    return fp.SDE(lambda x, p: 0.0, lambda x, p: p["sigma"], params, [walls])
"""


@pytest.mark.parametrize(("free", "value"), [("sigma", 1 / 3), ("width", 3)])
@pytest.mark.large
def test_command_builds_a_functions_model_for_each_point(
    tmp_path, monkeypatch, capsys, free, value
):
    """Between two walls, τ = 2(width/πσ)², so ln τ has the slope ±2/value."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "m.py").write_text(CHANNEL)
    rows = [f"{2 * (3 / k / np.pi) ** 2},{k}" for k in (1, 2) for _ in range(2)]
    (tmp_path / "data.csv").write_text("\n".join(["time,narrowing", *rows]))
    flags = "--model", "m.py:channel", "--free", free, "--json", "--out", "a.nc", "--plot", "a.png"
    assert cli.main(["fit", "data.csv", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["values"][free] == pytest.approx(value, rel=5e-3)
    assert found["standard_errors"][free] == pytest.approx(value / 4, rel=0.01)
    assert fp.load("a.nc").condition_value.sel(parameter="narrowing").values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,N\n1,5\n-1,5\n", "row 3"),
        ("time,N\n1,5\n1,-5\n", "row 3"),
        ("time,N,censored\n1,5,maybe\n", "row 2"),
        ("time,N,censord\n1,5,1\n", "censored"),
        ("time,N,batch\n1,5,1\n2,-5,0\n", "row 3"),
        ("time,N,Event\n1,5,1\n2,5,0\n", "--event Event=VALUE"),
        ("time,N\n1,5\n#N/A,5\n", "row 3: time is '#N/A'"),
        ("time,N,V\n1,5,1\n", "V"),
        ("N\n5\n", "time"),
        ("time\n5\n", "--N"),
    ],
)
def test_command_names_the_fault(run, monkeypatch, text, message):
    monkeypatch.setattr(space, "solve", None)
    status, _, err = run(text, "--free", "I")
    assert status == 2 and message in err
