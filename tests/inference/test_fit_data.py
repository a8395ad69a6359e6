"""Data files for `fpsolver fit`, up to the point where the estimate would start."""

import numpy as np
import openpyxl
import pytest

from fpsolver import cli

TIMES = [200.0, 92.5, 200.0, 109.9, 34.6, 200.0, 12.5]
ALIVE = [True, False, True, False, False, True, False]


class Read(Exception):
    pass


@pytest.fixture
def read(tmp_path, monkeypatch, capsys):
    """The observations that the command reads, or else its message."""

    def stop(space, data, *_):
        raise Read(data)

    def run(content, *flags):
        path = tmp_path / "data"
        path.write_text(content, "utf-8") if isinstance(content, str) else content.save(path)
        try:
            assert cli.main(["fit", str(path), "--free", "I", "--T", "0", *flags]) == 2
        except Read as done:
            return done.args[0]
        return capsys.readouterr().err

    monkeypatch.setattr("fpsolver.inference.fitting.estimate", stop)
    return lambda content, *flags, N=True: run(content, *flags, *["--N", "12"] * N)


def table(heading, alive, dead, times=TIMES):
    rows = (f"{t},{alive if a else dead}" for t, a in zip(times, ALIVE, strict=True))
    return "\n".join([f"time,{heading}", *rows])


@pytest.mark.parametrize(
    ("heading", "alive", "dead"),
    [
        ("status", "1", "2"),
        ("status", "0", "1"),
        ("how it ended", "Alive", "extinct"),
        ("extinct", "N", "Y"),
        ("alive", "yes", ""),
        ("died", "", "x"),
        ("z", "1", "2"),
        ("cens", "1", "0"),
        ("k", "C", "E"),
        ("group", "survived", "died"),
        ("finalCount", "37", "0"),
        ("notes", "still alive at the end", "dried out"),
    ],
)
@pytest.mark.parametrize("times", [TIMES, sorted(TIMES)])
def test_an_outcome_stops_the_fit_until_it_is_named(read, heading, alive, dead, times):
    text = table(heading, alive, dead, times)
    assert "--event" in read(text)
    assert read(text, "--event", f"{heading}={dead}").censored.tolist() == ALIVE
    assert not read(text, "--ignore", heading).censored.any()


@pytest.mark.parametrize("heading", ["kind", "site"])
def test_a_column_that_marks_the_end_of_the_experiment_stops_the_fit(read, heading):
    assert "marks the longest times" in read(table(heading, "B", "A"))


@pytest.mark.parametrize(
    "column",
    [
        ("site", "Dead Sea", "Lost Lake"),
        ("batch", "1", "2"),
        ("PlateID", "0", "1"),
        ("census", "May", "June"),
        ("town", "Deadwood", "Preventry"),
        ("k", *"AB"),
    ],
)
def test_a_plain_label_does_not(read, column):
    assert len(read(table(*column, times=[5, 9, 1, 3, 8, 4, 2])).times) == 7


@pytest.mark.parametrize("codes", ["TF", "YN", ("1.0e+00", "0.0e+00"), ("TRUE", "FALSE")])
def test_spellings_of_censored(read, codes):
    data = read(table("censored", *codes))
    assert data.censored.tolist() == ALIVE
    assert data.counted() == "4 extinctions and 3 survivors"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("time,status\n1,NA\n2,1\n3,0", ["--event", "status=1"], "row 2: status is 'NA'"),
        ("time,status\n1,\n2,1\n3,0", ["--event", "status=1"], "row 2: status is empty"),
        ("time,fate\n1,dead\n2,unknown", ["--event", "fate=dead"], "row 3: fate is 'unknown'"),
        ("time,status\n1,1\n2,#REF!", ["--event", "status=1"], "row 3: status is '#REF!'"),
        ("time,k\n1,dead\n2,gone\n3,alive", ["--event", "k=dead,gnoe"], "names 'gnoe'"),
        ("time,censored\n1,0\n2+,0", [], "row 3: the time '2+' marks a survivor"),
        ("time\n1\n<2", [], "row 3: time is '<2'"),
        ("time,,site\n5,1,a\n2,0,a\n3,0,b\n9,0,b", [], "--event 'column 2=VALUE'"),
        ("time,status\n1,1\n2,0", ["--event", "status=2"], "holds only '0', '1'"),
        ("time,status\n1,1\n2,0", ["--event", "statsu=1"], "Did you mean status"),
        ("time,status\n1,1\n2,0", ["--event", "status"], "such as status=2"),
        ("time,censored\n1,1\n2,2", [], "--event censored=2"),
        ("time,censored,dead\n1,0,1\n2,0,0\n3,1,0", [], "'dead' may tell"),
        ("time,n\n1,3\n2,5", [], "--ignore n"),
        ("time\n1 120.5\n4 310.2\n7 550.1", [], "may be a row name"),
    ],
)
def test_doubt_is_refused(read, text, flags, message):
    assert message in read(text, *flags)


def test_a_column_overrides_a_flag_with_a_warning_that_names_both(read, capsys):
    text = "time,N\n1,3\n2,5"
    assert read(text).conditions == [{"N": 3}, {"N": 5}]
    warning = capsys.readouterr().err
    assert "Warning: N is 12 on the command line, and the column N of" in warning
    assert read(text, "--ignore", "N").conditions == [{}]
    assert read("time,N\n1,12\n2,12").conditions == [{"N": 12}]
    assert "Warning" not in capsys.readouterr().err


def test_a_column_in_another_case_is_named_or_can_be_ignored(read, capsys):
    text = "time,n\n1,3\n2,5"
    assert read(text, N=False).conditions == [{"N": 3}, {"N": 5}]
    assert "the column n is read as N" in capsys.readouterr().err
    assert read(text, "--ignore", "n").conditions == [{}]
    assert read(text, "--ignore", "N").conditions == [{}]


@pytest.mark.parametrize("mark", ["{}+", "{} +", ">{}", ">= {}", "≥{}"])
@pytest.mark.parametrize(("header", "row"), [("time\n", "{}"), ("", "{}"), ("id;time\n", "a;{}")])
def test_a_marked_time_is_a_survivor(read, mark, header, row):
    cells = (mark.format(t) if alive else t for t, alive in zip(TIMES, ALIVE, strict=True))
    data = read(header + "\n".join(map(row.format, cells)))
    assert (data.times.tolist(), data.censored.tolist()) == (TIMES, ALIVE)


def test_several_codes_and_those_left_for_survivors(read, capsys):
    text = "time,Fate\n1,dead\n2,Gone\n3,alive\n4,moved"
    assert read(text, "--event", "fate=dead,gone").censored.tolist() == [False, False, True, True]
    assert "'alive', 'moved' count as survivors" in capsys.readouterr().err
    assert read(table("fate", "alive", "dead"), "--event", "fate=dead,gone").events == [4]
    assert read(table("censored", 0, 1), "--event", "Censored=1").censored.tolist() == ALIVE


def test_a_code_is_the_same_however_it_was_typed(read):
    text = "time,fate\n1,Dead.\n2,**dead**\n3,ｄｅａｄ\n4,alive"
    assert read(text, "--event", "fate=dead").counted() == "3 extinctions and 1 survivor"


def test_a_size_marks_the_longest_times_but_a_site_may_outlive_another(read):
    rows = "\n".join(f"{t},{t * (t > 10)}" for t in range(1, 21))
    assert "marks the longest times" in read("time,size\n" + rows)
    rows = "\n".join(f"{t},{'north' if t > 10 else 'south'}" for t in range(1, 21))
    assert read("time,site\n" + rows).counted() == "20 extinctions and 0 survivors"


@pytest.mark.parametrize(
    "text",
    [
        'site,time\na,120.5\n# c,5000\nb,310.2\n#d,7\n# a "note, with commas\ne,550.1',
        "id,time\n1,120.5\n#2,5000\n3,310.2\n4,550.1",
        "time\n# time in days\n120.5 # the first\n310.2\n550.1",
        "time\n1 120.5\n2 310.2\n3 550.1",
        '"time"\n"1" 120.5\n"2" 310.2\n"3" 550.1',
        '"time" "censored"\n"2" 120.5 F\n"5" 310.2 F\n"9" 550.1 F',
        "time,censored\na,120.5,0\nb,310.2,0\nc,550.1,0",
        "time\tnote\n1\t120.5\t\n2\t310.2\t\n3\t550.1\t",
        "time\tnote\n120.5\ta\t\n310.2\tb\t\n550.1\tc\t",
        "# time censored\n1.205e+02 0.0e+00\n3.102e+02 0.0e+00\n5.501e+02 0.0e+00",
        "# time censored\n1.205e+02,0.0e+00\n3.102e+02,0.0e+00\n5.501e+02,0.0e+00",
        "# time, censored\n120.5 0\n310.2 0\n550.1 0",
        "1.205e+02\n3.102e+02\n5.501e+02",
        "time\n120,5\n310,2\n550,1",
    ],
)
def test_the_ways_that_programs_save_a_table(read, text):
    np.testing.assert_allclose(read(text).times, [120.5, 310.2, 550.1])


def test_a_workbook(read):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the experiment"])
    sheet = book.create_sheet("data")
    for row in [["Ponds, 2024"], [], ["time", "censored", "site"], ["# dry, so left out"]]:
        sheet.append(row)
    for row in zip(TIMES, ALIVE, ["a, b", None, *"cdefg"], strict=True):
        sheet.append(row)
    data = read(book)
    assert (data.times.tolist(), data.censored.tolist()) == (TIMES, ALIVE)
    book.copy_worksheet(sheet)
    assert "Hide all but one" in read(book)
