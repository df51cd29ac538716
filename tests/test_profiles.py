import io
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import read_costs
from numpy.testing import assert_allclose, assert_array_equal

from jaxcg.studies import encodings, text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import plots

F = np.inf
CLEAN = "problem,n,Aé,B\np1,2,1.5,3\np2,2,F,1200\np3,10,4,4\n"
VALUES = [[1.5, 3], [F, 1200], [4, 4]]


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_costs(tmp_path / "table", **options)[0]


def test_a_profile_worked_out_on_paper():
    costs = Costs(
        "cost", list("pqrst"), list("ABC"), np.array([[2, 4, 8], [3, 3, F], [0, 0, 2], [F, F, F], [F, 10, 5]])
    )
    assert_array_equal(costs.ratios(), [[1, 2, 4], [1, 1, F], [1, 1, 2], [F, F, F], [F, 2, 1]])
    assert_allclose(5 * costs.profile([1, 1.9, 2, 4, F]), [[3, 2, 1], [3, 2, 1], [3, 4, 2], [3, 4, 3], [3, 4, 3]])
    # log2 tau runs to 3, so the ratios 1, 2 and 4 count for 1, 2/3 and 1/3.
    assert_allclose(costs.areas(), [3 / 5, (2 + 4 / 3) / 5, 2 / 5])
    assert costs.ranking()[1] == ["B", "4/5", "40%", "1.41", "17", "0.667"]
    line = plots.profile_figure(costs).axes[0].lines[1]
    assert {(tau, round(5 * rho)) for tau, rho in line.get_xydata() if tau in (1, 2)} == {(1, 2), (2, 4)}


def test_a_zero_among_small_times_does_not_flatten_them():
    assert_allclose(
        Costs("cost", ["p", "q"], ["A", "B"], np.array([[0, 0.02], [0.01, 0.03]])).ratios(), [[1, 2], [1, 3]]
    )


def test_a_table_that_nobody_solves_still_draws():
    costs = Costs("cost", ["p"], ["A"], np.array([[F]]))
    assert (
        costs.ranking()[1][:3] == ["A", "0/1", "0%"]
        and not plots.profile_figure(costs).axes[0].lines[0].get_ydata().any()
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        *(CLEAN.encode(name) for name in ("utf-16-be", "utf-16-le", "utf-32")),
        *(("\ufeff" + CLEAN).encode(name) for name in ("utf-16-be", "utf-32-be")),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"').replace("F", " fail "),
        CLEAN.replace("F", "").replace(",", ", "),
        "Table 3: costs, by method\n\n,,,\n" + CLEAN.replace("F", "-").replace("p3", "\n,,,\np3"),
        "Costs,,,\n,,iterations,time\n" + CLEAN + "Total,,5.5,1207\n",
        CLEAN.replace("p1", ",,(s),(s)\np1"),
        "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    costs = read(tmp_path, content)
    assert (costs.problems, costs.methods, costs.values.tolist()) == (["p1", "p2", "p3"], ["Aé", "B"], VALUES)


def test_a_footnote_is_not_a_problem(tmp_path):
    with pytest.warns(UserWarning, match="line 5"):
        assert read(tmp_path, CLEAN + "F marks a failure\n").values.tolist() == VALUES


def test_a_code_page_is_named_or_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.encode("cp1252")).methods == ["Aé", "B"]
    assert read(tmp_path, CLEAN.replace("é", "ж").encode("cp1251"), encoding="cp1251").methods == ["Aж", "B"]


def test_a_workbook_is_read_by_its_sheet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    for row in ["Title"], [], ["problem", "A", "B"], [1, 1.5, 3], [2, None, 1200], [3, "4", 4]:
        book.active.append(row)
    book.save(path)
    assert read_costs(path)[0].values.tolist() == VALUES and read_costs(path)[0].problems == ["1", "2", "3"]
    for row in ["problem", "A"], ["p", "=1+1"]:
        (book["Other"] if "Other" in book else book.create_sheet("Other")).append(row)
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        read_costs(path)
    with pytest.raises(ValueError, match=r"'=1\+1' is neither"):
        read_costs(path, sheet="Other")


def test_a_formula_whose_result_is_empty_is_an_empty_cell(tmp_path):
    book, written = openpyxl.Workbook(), io.BytesIO()
    for row in ["problem", "A", "B"], ["p", '=IF(1>2,5,"")', 3]:
        book.active.append(row)
    book.save(written)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(tmp_path / "table.xlsx", "w") as as_excel_saves_it:
        for name in source.namelist():
            as_excel_saves_it.writestr(name, source.read(name).replace(b'<c r="B2"', b'<c r="B2" t="str"'))
    assert read_costs(tmp_path / "table.xlsx")[0].values.tolist() == [[F, 3]]
    with pytest.raises(ValueError, match="--sheet"):
        read_costs(tmp_path / "table.xlsx", table=2)


def test_a_doubtful_decimal_mark_must_be_named(tmp_path):
    table = "p;A\nq;1,234\n"
    with pytest.raises(ValueError, match=r"'1,234' on line 2.*--decimal"):
        read(tmp_path, table)
    assert [read(tmp_path, table, decimal=mark).values.item() for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("p,A,B\n", "no table"),
        ("p1,1,2\np2,3,4\n", "header"),
        ("p,A,A\nq,1,2\n", "two columns"),
        ("p,A\nq,-1\n", "negative"),
        ("p,A,B\nq,1,12/30\n", "line 2, column 'B'.*--metric"),
        ("p,A,B\nq,oops,late\nr,1,2\ns,3,4\n", "line 2, column 'A'"),
        ("p,A,B\nq,1,5,2\nr,1,2\n", "line 2.*column 4"),
        ("p,A,B\nq,1,5,2,5\nr,1,5,2,5\n", "header"),
        ("p;A\nq;1,5\nr;2.5\n", "one decimal mark"),
        (b"\x89PNG\0\0\0\x01\x81", "as text"),
        (b"PK\x03\x04 cut", "workbook"),
    ],
)
def test_unclear_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_an_oversized_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="20 MB"):
        read(tmp_path, bytes(encodings.MAX_BYTES + 1))


def test_names_stay_text(tmp_path):
    names = ["=1+1", "a_b & c", "$x", "_$\\frac$|", "'=q"]
    costs = Costs("cost", ["@p"], names, np.array([[1, 2, 3, 0.5, 1.25]]))
    assert text.to_csv(costs.table()).startswith("problem,'=1+1,a_b & c,$x,") and "\n'@p," in text.to_csv(costs.table())
    again = read(tmp_path, text.to_csv(costs.table()))
    assert (again.problems, again.methods, again.values.tolist()) == (["@p"], names, costs.values.tolist())
    assert r"=1+1 & a\_b \& c & \$x & \_\$\textbackslash{}frac\$\textbar{}" in text.to_latex(costs.table())
    assert r"| a_b \& c | \$x | \_\$\\frac\$\| |" in text.to_markdown(costs.table())
    figure = plots.profile_figure(costs)
    plots.save(figure, tmp_path / "profile")
    assert [label.get_text() for label in figure.legends[0].get_texts()] == names
    assert figure.legends[0].get_window_extent().x0 >= figure.axes[0].get_window_extent().x1


@pytest.mark.parametrize("worst", [1, 1.03, 1.4, 2.5, 5, 20, 1000])
def test_the_ticks_give_any_race_a_scale(worst):
    axes = plots.profile_figure(Costs("cost", ["p"], ["A", "B"], np.array([[1.0, worst]]))).axes[0]
    low, high = axes.get_xlim()
    assert 4 <= sum(low <= tick <= high for tick in axes.get_xticks()) <= 12 and high < 2 * worst


def test_a_table_has_one_format():
    times = Costs("time", ["p", "q"], ["A", "B"], np.array([[0.00012345, 1], [12.3456, F]]))
    assert times.table()[1:] == [["p", "1.23e-04", "1.00e+00"], ["q", "1.23e+01", "F"]]
    assert times._replace(values=np.array([[0.25, 1], [1234.5, 2]])).table()[2] == ["q", "1234.50", "2.00"]
