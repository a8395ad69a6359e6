"""Study files as people save them give the clean file's study, or a message with the cause."""

import subprocess
import sys
import tracemalloc
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import fpsolver as fp
from fpsolver.io.tables import read_table
from fpsolver.sweeps.reading import read_study
from fpsolver.sweeps.study import Study, from_model

CLEAN = "N,I,T\n40,0.5,1\n1500,1.25,0\n"
RANGES = "tol = 1e-3\n[parameters]\nN = 40\nI = { log = [0.1, 10], points = 3 }\nT = [0, 0.5]\n"
WELL = """import fpsolver as fp
def well(a):
    axes = [fp.Axis("x", -2.5, 0, upper="absorbing")]
    return fp.SDE(lambda x, p: a * x - x**3, lambda x, p: p["sigma"], {"sigma": 0.3}, axes)
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="points.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def listed(columns):
    return {name: values.tolist() for name, values in columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        "N,I,T,site\n40,0.5,1,a,\n1500,1.25,0,b,\n",
        "site,N,I,T\na,40,0.5,1\n# c,7,7,7\n# measured in May, after rain\nb,1500,1.25,0\n",
        CLEAN.lower(),
        CLEAN + "#60,1,1\n####\n#and/or more!\n#TODO\n",
        "# " + CLEAN.replace(",", "   "),
        "Sweep over N, I, T\n\n" + CLEAN + "# the end\n",
        "N;I;T\n40;0,5;1\n1 500;1,250;0\n",
        "sep=;\nN;I;T\n40;5,0E−1;1\n1.500,0;1,25;0\n",
        '"N" ,"I","T"\n"40" ,"0,5","1"\n1500,"1,25",0\n',
        "T,site,I,N\n1,#1,.5,４０\n−0,b,1.250,1.5e3",
    ],
)
def test_forms_of_a_table(saved, text):
    study = read_study(saved(text))
    assert listed(study.columns) == {"N": [40, 1500], "I": [0.5, 1.25], "T": [1, 0]}
    assert study.fingerprint() == read_study(saved(CLEAN)).fingerprint()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = read_study(saved("N,I,T,site\r\n40,1,0,Zürich\r\n", encoding=encoding))
    assert study.labels == {"site": ["Zürich"]}
    assert len(caught) == (encoding == "cp1252")
    ranges = read_study(saved("# Zürich\r\n" + RANGES.replace("N", "n"), "s.toml", encoding))
    assert ranges.fingerprint() == read_study(saved(RANGES, "s.toml")).fingerprint()


def test_a_table_keeps_text_and_line_numbers(saved):
    table = read_table(saved('Title\nt,T,note\n−1,2,"a,\n""b"""\n\n3,4,=1+1\n'), ["T", "N"])
    assert (table.names, table.rows, table.text("T")) == (("T",), [3, 6], ["2", "4"])
    assert table.labels == {"t": ["−1", "3"], "note": ['a,\n"b"', "=1+1"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('N,I,T\n"1,234",1,1\n', "row 2: N is '1,234', which may be 1.234 or 1234"),
        ("N;I;T\n1.234;1;1\n", "row 2: N .* may be"),
        ("N\tI\tT\n1.234\t0,5\t1\n", "row 2: N .* may be"),
        (CLEAN + "40,0,5,1\n", "row 4: the header has 3 cells, and this row 4"),
        ("N,I,T,run\n40,1,1,7\n40,1,8\n", "row 3: the header has 4"),
        *(
            (CLEAN + f"{x},1,1\n", "row 4: N is '#")
            for x in "#N/A #DIV/0! #NV #NAME? #ЗНАЧ! ###".split()
        ),
        (CLEAN + "40,,1\n", "row 4: I is empty"),
        (CLEAN + "10³,1,1\n", "row 4: N is '10³'"),
        (CLEAN + "40,1e999,1\n", "row 4: I is '1e999'"),
        (CLEAN + "\n40,−1,1\n", "row 5: I is -1"),
        ('N,I,T,note\n40,1,1,"a\n40,2,1,b\n', "row 2: a quoted cell"),
        ("site,N,I,T\na,40,1,1\nTotal,40,1,1\n", "row 3: .* summary"),
        ("40,1,1\n" + CLEAN, "row 1: values stand above the header"),
        ("K,delta,tauc\n100,0.3,1\n", "Did you mean tau_c"),
        ("K,delta,D (1/yr)\n100,0.3,1\n", "Did you mean D"),
        ("N,I,T,T\n40,1,1,2\n", "two columns"),
        ("N,I,V,T\n40,1,1,2\n", "Both I and V"),
        ("N,I\n40,1\n", "needs T"),
        ("N,K\n40,1\n", "different models"),
        ("N,I,T\n", "no rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_faults_in_a_table(saved, text, message):
    with pytest.raises(fp.InputError, match=message):
        read_study(saved(text))


def test_the_model_follows_from_the_columns(saved):
    study = read_study(saved("n,K,Delta\n1,100,0.3\n"), settings={"D": 0.01})
    assert repr(study.model(0)) == "Population(K=100, delta=0.3, D=0.01, tau_c=0)"
    assert study.labels == {"n": ["1"]}
    assert read_study(saved("N,V,T\n40,3,2\n")).model(0).I == 6
    with pytest.raises(fp.InputError, match="row 4: White noise"):
        rows = "K,delta,D,tau_c\n99,.3,0,0\n99,.3,2,1\n99,.3,1,0\n"
        read_study(saved(rows), model="master")


def test_ranges(saved):
    study = read_study(saved(RANGES, "s.toml"), settings={"N": 20})
    assert (study.spec, study.fixed, study.tol, len(study)) == ("allee", {"N": 20}, 1e-3, 6)
    assert listed(study.grid) == {"I": [0.1, 1, 10], "T": [0, 0.5]}
    assert study.columns["I"].tolist() == [0.1, 0.1, 1, 1, 10, 10]
    again = Study.from_json(study.to_json())
    assert (again.fingerprint(), listed(again.grid)) == (study.fingerprint(), listed(study.grid))
    zipped = from_model(fp.Allee(20, 1, 1), study.columns, product=False, tol=1e-3)
    assert (zipped.fingerprint(), listed(zipped.grid)) == (study.fingerprint(), listed(study.grid))
    assert read_study(saved(CLEAN)).grid is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tol", "toll", "Did you mean tol"),
        ("parameters", "paramters", "Did you mean parameters"),
        ("points", "pionts", "Did you mean points"),
        ("tol = 1e-3", 'model = "alee"', "Did you mean allee"),
        ("N = 40", "N = 40\ntol = 1", "Move it above"),
        ("N = 40", "N = 40\nn = 4", "N twice"),
        ("40", "40,5", "line 3"),
        ("40", "true", "N is True"),
        ("0.1", "-1", "log range"),
        ("[0, ", "[-2, ", "T is -2"),
        ("= 3", "= 1e12", "2,000,000,000,000 points"),
    ],
)
def test_faults_in_ranges(saved, old, new, message):
    with pytest.raises(fp.InputError, match=message):
        read_study(saved(RANGES.replace(old, new), "s.toml"))


def test_a_million_points_are_the_limit(saved, monkeypatch):
    values = {"N": np.arange(1000, 0, -1), "I": np.arange(1000)}
    assert len(from_model(fp.Allee(1, 1, 1), values, product=True)) == 10**6
    monkeypatch.setattr("fpsolver.io.tables.MOST_ROWS", 20_000)  # tracing memory is slow
    path = saved("N\n" + "10\n" * 20_001)
    tracemalloc.start()
    try:
        with pytest.raises(fp.InputError, match="more than 20,000 rows"):
            read_table(path, ["N"])
        assert tracemalloc.get_traced_memory()[1] < 5e5
    finally:
        tracemalloc.stop()


@pytest.mark.large
def test_a_model_file_is_part_of_the_study(saved):
    source = saved(WELL, "m.py")
    study = read_study(saved("A,sigma\n1,0.2\n"), model=f"{source}:well")
    assert (study.labels, study.model(0).parameters()) == ({}, {"sigma": 0.2})
    code = "from fpsolver.sweeps.study import *; print(Study.from_json(input()).fingerprint())"
    elsewhere = subprocess.check_output(
        [sys.executable, "-c", code], input=study.to_json().encode()
    )
    assert elsewhere.decode().strip() == study.fingerprint()
    saved(WELL.replace("x**3", "x**5"), "m.py")
    assert Study.from_json(study.to_json()).fingerprint() != study.fingerprint()


def test_a_function_without_defaults_has_its_models_parameters_too(saved):
    spec = f"{saved(WELL, 'm.py')}:well"
    study = read_study(saved("A = [1, 2]\nsigma = 3", "a.toml"), model=spec)
    assert study.values(1) == {"a": 2, "sigma": 3}
    study = read_study(saved("a\n2"), model=spec, settings={"sigma": 3})
    assert study.values(0) == {"a": 2, "sigma": 3}
    with pytest.raises(fp.InputError, match="Did you mean sigma"):
        read_study(saved("a = 1\nsigam = 3", "b.toml"), model=spec)
    with pytest.raises(fp.InputError, match="Is 'aa' meant"):
        read_study(saved("aa = 1", "c.toml"), model=spec)


def test_dotted_keys_name_nested_parameters(saved):
    source = saved(
        WELL.replace('p["sigma"], {"sigma": 0.3}', 'p["n"]["s"], {"n": {"s": 0.3}}')
        + "m = well(1)",
        "m.py",
    )
    study = read_study(
        saved("n.s = { linear = [1, 2], points = 2 }", "a.toml"), model=f"{source}:m"
    )
    assert study.model(1).parameters() == {"n.s": 2}


def test_what_a_drift_closes_over_is_part_of_the_study():
    def fingerprint(depth):
        array, axes = np.array([depth]), [fp.Axis("x", -2, 0, upper="absorbing")]
        sde = fp.SDE(lambda x, p: jnp.asarray(array) * x - x**3, lambda x, p: p, 0.3, axes)
        return from_model(sde, {"params": [0.2]}, product=True).fingerprint()

    assert fingerprint(1.0) == fingerprint(1.0) != fingerprint(1.0 + 1e-12)


PIECES = [*'NIT,;\t \n\r"#=[]{}.-015', "1e999", "log", "points", "model", "sep=", "N = 4\n"]
NOISE = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join)


@seed(6)
@settings(max_examples=150, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from([(CLEAN, "a.csv"), (RANGES, "a.toml")]), st.slices(80), NOISE)
@pytest.mark.large
def test_any_text_gives_a_study_or_a_message(saved, sample, cut, noise):
    text, name = sample
    try:
        study = read_study(saved(text[: cut.start] + noise + text[cut.stop :], name))
    except fp.InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.isfinite(x).all() and len(x) == len(study) for x in study.columns.values())
