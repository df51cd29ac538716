"""Tables as solvers write them, and the commands that a refusal offers. The numbers are invented."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import read_costs

F = np.inf


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch, without_plots):
    monkeypatch.chdir(tmp_path)


def runs(header, *cells):
    """A row for each of FR and NEW on each of a and b."""
    keys = "a,FR", "a,NEW", "b,FR", "b,NEW"
    return f"problem,solver,{header}\n" + "".join(f"{key},{each}\n" for key, each in zip(keys, cells, strict=True))


def written(files):
    files = {"my table.csv": files} if isinstance(files, str) else files
    for name, content in files.items():
        Path(name).write_text(content, encoding="utf-8")
    return list(files)


def results():
    found = {path.stem.removeprefix("table-"): read_costs(path)[0] for path in Path("out").glob("table-*.csv")}
    return {metric: dict(zip(costs.methods, costs.values.T.tolist(), strict=True)) for metric, costs in found.items()}


SOLVED, FAILED = {"FR": [41, 83], "NEW": [23, 30]}, {"FR": [41, F], "NEW": [23, 30]}
STATUS_FOR_EACH = "problem,FR,NEW,FR_status,NEW_status\na,41,23,optimal,optimal\nb,83,30,stalled,optimal\n"


@pytest.mark.parametrize(
    ("files", "flag", "expected"),
    [
        (
            runs("status,iter", "optimal,41", "optimal,23", "out_of_time,83", "optimal,30"),
            "--success",
            {"cost": FAILED},
        ),
        (runs("how,iter", "optimal,41", "optimal,23", "out_of_time,83", "optimal,30"), "--success", {"cost": FAILED}),
        (runs("status,iter", "first,41", "first,23", "small_step,83", "first,30"), "--success", {"cost": FAILED}),
        (runs("exitflag,iter", "1,41", "1,23", "0,83", "1,30"), "--success", {"cost": FAILED}),
        (runs("ncon,hit,iter", "2,0.5,41", "2,0.9,23", "3,0.1,83", "3,1,30"), "--metric", {"iter": SOLVED}),
        (runs("v,iter", "-1.5,41", "-1.4,23", "-7,83", "2,30"), "--metric", {"iter": SOLVED}),
        (runs("success rate,iter", "50%,41", "90%,23", "10%,83", "100%,30"), "--metric", {"iter": SOLVED}),
        ("Problem,FR,NEW\na,41,23\nb,83 (\u00d7),30\n", "--failure", {"cost": FAILED}),
        ("Problem,FR,NEW\na,41,23\nb,#DIV/0!,30\n", "#DIV/0!", {"cost": FAILED}),
        ("Problem,FR,NEW\na,41,23\nb,E1,30\n", "--failure", {"cost": FAILED}),
        ("Problem,FR,NEW\na,41,23\nb,-1,30\n", "--failure", {"cost": FAILED}),
        ("Problem,FR,NEW,F*\na,41,23,-3.5\nb,83,30,0\n", "--ignore", {"cost": SOLVED}),
        *(
            (f",FR,,NEW,\nProblem,ITR,F*,ITR,F*\na,41,{f},23,{f}\nb,83,0,30,0\n", "--metric", {"ITR": SOLVED})
            for f in (-3.5, -1)
        ),
        (STATUS_FOR_EACH, "--success", {"cost": FAILED}),
        (
            STATUS_FOR_EACH.replace("FR_status", "Fr Status").replace("_status", " Status"),
            "--success",
            {"cost": FAILED},
        ),
        ("Problem,FR,NEW\na,41,23\nb,83^a,30\n", "--success", {"cost": SOLVED}),
        ("Problem,FR,NEW\na,41 ms,23\nb,83 ms,30\n", "--success", {"cost": SOLVED}),
        ("a & 41 & 23 \\\\\nb & 83 & 30 \\\\\n", "--header", {"cost": {"column2": [41, 83], "column3": [23, 30]}}),
        (
            {"FR.csv": "name,exit,iter\na,good,41\nb,slow,83\n", "NEW.csv": "iter,name,exit\n30,b,good\n23,a,good\n"},
            "--success",
            {"cost": FAILED},
        ),
    ],
)
def test_a_refusal_offers_a_command_that_reads_the_table(command, files, flag, expected):
    code, _, error = command("profile", *written(files), "--out", "out")
    assert code == 2 and not Path("out").exists()
    program, *arguments = shlex.split(error.splitlines()[-1])
    assert program == "jaxcg" and flag in arguments and "--overwrite" not in arguments
    assert command(*arguments)[0] == 0 and results() == expected


@pytest.mark.parametrize(
    ("files", "flags", "expected"),
    [
        ({"FR.txt": "problem iter\na 41\nb 83\n", "NEW.csv": "name;iter\nb;30\na;23\n"}, "", {"cost": SOLVED}),
        ({"FR.txt": "a 41\nb 83\n", "NEW.txt": "a 23\nb 30\n"}, "--header problem,iter", {"cost": SOLVED}),
        ("a & 41 & 23 \\\\\nb & \\ding{55} & 30 \\\\\n", "--header problem,FR,NEW", {"cost": FAILED}),
        (runs("ncon,iter", "2,41", "2,23", "3,83", "3,30"), "", {"cost": SOLVED}),
        (runs("code,iter", "0,41", "0,23", "7,83", "0,30"), "--success code=0", {"cost": FAILED}),
        (runs("exit,iter", "good,41", "Good.,23", "slow,83", "good,30"), "--success good", {"cost": FAILED}),
        (runs("NI,CPU", "41,1", "23,1", "83,F", "30,1"), "--metric ni", {"NI": FAILED}),
        ("Problem,FR iter,FR f,NEW iter,NEW f\na,41,-1,23,-2\nb,83,-3,30,4\n", "--metric iter", {"iter": SOLVED}),
        (
            "Problem,FR,,NEW,,Best\n,NI,NF,NI,NF,method\na,41,50,23,50,NEW\nb,83,90,30,90,NEW\n",
            "--metric NI",
            {"NI": SOLVED},
        ),
        ("Problem,FR,NEW\na,\x1b[32m41\x1b[0m,23\nb,83,30\n", "", {"cost": SOLVED}),
        ("Problem,FR,NEW\na,41 ms,23ms\nb,F,30 ms\n", "", {"cost": FAILED}),
        ("Problem,FR,NEW\na,41,23\nb,83 s,30\n", "--failure s", {"cost": FAILED}),
        (runs("iter,time", "41,41 s", "23,23 s", "83,83 s", "30,30 s"), "", {"iter": SOLVED, "time": SOLVED}),
        (
            "Problem,FR NI,FR CPU,NEW NI,NEW CPU\na,41,41 s,23,23 s\nb,83,83 s,30,30 s\n",
            "",
            {"NI": SOLVED, "CPU": SOLVED},
        ),
        (STATUS_FOR_EACH, "--method FR --method NEW --success optimal", {"cost": FAILED}),
        (STATUS_FOR_EACH, "--method FR --method NEW --ignore FR_status --ignore NEW_status", {"cost": SOLVED}),
        ("Problem,FR,NEW\na,41,23\nb,1e4,30\n", "--failure 10000", {"cost": FAILED}),
        (
            "Problem,FR,NEW\na,41/1,23/1\nb,999/1,30/1\n",
            "--failure 999 --metric NI --metric CPU",
            {"NI": FAILED, "CPU": {"FR": [1, F], "NEW": [1, 1]}},
        ),
        ("FR,NEW\n41 s,23 s\n>99 s,30 s\n", "", {"cost": FAILED}),
        ("Shop,FR,NEW\n20x10-1,41,23\n20x10-2,83,30\n", "", {"cost": SOLVED}),
        ("Problem,FR,NEW\n-,-,-\nlake 70%,41,23\nlake 90%,83,30\nSolved %,100,100\n", "", {"cost": SOLVED}),
    ],
)
def test_what_flags_can_tell(command, files, flags, expected):
    assert command("profile", *written(files), *flags.split(), "--out", "out")[::2] == (0, "")
    assert results() == expected


@pytest.mark.parametrize(
    "cell",
    [
        "5.20D-01",
        "5.2\u00d710^-1",
        "5.2 \u00d7 10\u207b\u00b9",
        "5.2\u00b710\u22121",
        "0.0052x10\u00b2",
        "\uff10\uff0e\uff15\uff12",
    ],
)
def test_other_ways_to_write_a_number(command, cell):
    assert command("profile", *written(f"Problem,FR,NEW\na,{cell},2\nb,3,4\n"), "--out", "out")[::2] == (0, "")
    assert results() == {"cost": {"FR": [0.52, 3], "NEW": [2, 4]}}


@pytest.mark.parametrize("flags", ["", "--success ms --success s"])
@pytest.mark.parametrize(
    "table", ["Problem,FR,NEW\na,12 ms,1.4 s\nb,13 ms,2 s\n", runs("time", "12 ms", "1.4 s", "13 ms", "2 s")]
)
def test_times_in_several_units_are_never_ranked(command, table, flags):
    code, _, error = command("profile", *written(table), *flags.split(), "--out", "out")
    assert code == 2 and "'12 ms'" in error and "one unit of time" in error and "run:" not in error


@pytest.mark.parametrize(
    ("cell", "note"), [("1:30", ":"), ("1 min 30 s", "min"), ("5.2\u00d7103", "\u00d7"), ("12 ks", "s")]
)
def test_a_part_of_a_number_never_passes_for_it(command, cell, note):
    files = written(f"Problem,FR,NEW\na,{cell},2\nb,3,4\n")
    assert "--success" not in command("profile", *files, "--out", "out")[2].partition("run:")[2]
    code, _, error = command("profile", *files, "--success", note, "--out", "out")
    assert code == 2 and repr(cell) in error


@pytest.mark.parametrize(
    ("table", "flags", "said"),
    [
        (STATUS_FOR_EACH.replace("NEW_status", "how"), "--method FR --method NEW --success optimal", "'how'"),
        (runs("status,iter", "good,41", "good,23", "slow,83", "good,30"), "--ignore status --success good", "nothing"),
        ("Problem,FR,NEW\na,41,23\n", "--success 41", "nothing"),
        (runs("status,iterations,nfev,njev,time", *["converged,1,2,3,4"] * 4), "--ignore FR", "no column 'FR'"),
    ],
)
def test_a_flag_that_would_go_unused_is_an_error(command, table, flags, said):
    code, _, error = command("profile", *written(table), *flags.split(), "--out", "out")
    assert code == 2 and said in error


def test_a_mark_of_failure_that_no_cell_has_gets_a_warning():
    with pytest.warns(UserWarning, match="No cell has '8'"):
        assert read_costs(Path(*written("Problem,FR,NEW\nb,83,30\n")), failure=("8",))[0].solved.all()


def test_one_unit_never_passes_for_another(command):
    code, _, error = command(
        "profile", *written("Problem,FR,NEW\na,12 ms,2\nb,3,4\n"), "--success", "s", "--out", "out"
    )
    assert code == 2 and "'12 ms'" in error


def test_a_note_beside_a_unit_is_asked_about(command):
    code, _, error = command("profile", *written("p,FR,NEW\na,12 s,2 s\nb,3 s,stalled 4 s\n"), "--out", "out")
    assert code == 2 and "'stalled 4 s'" in error


def test_the_account_gives_the_meaning_of_each_status(command):
    table = runs("status,iter", "optimal,41", "small_step,23", "limit,83", "optimal,30")
    _, out, _ = command("profile", *written(table), "--success", "optimal", "--success", "small_step", "--out", "out")
    assert "Statuses of success: optimal, small_step\nStatuses of failure: limit" in out
    assert "'optimul'" in command("profile", "my table.csv", "--success", "optimul", "--out", "other")[2]


def test_profiles_drawn_by_an_earlier_release_may_be_drawn_again(command):
    Path("out").mkdir()
    Path("out/table-cost.csv").write_text("problem,A,B\nq,1,2.5000\nr,5.0000e-02,F\n")
    assert command("profile", *written("p,A,B\nq,1,2.5\nr,0.05,F\n"), "--out", "out")[0] == 0
