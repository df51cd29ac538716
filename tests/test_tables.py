"""Tables as papers print them. The numbers are invented."""

import numpy as np
import openpyxl
import pytest
from helpers import read_costs

from jaxcg.studies import text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import files
from jaxcg.studies.reports.grids import Grid
from jaxcg.studies.results import Run
from jaxcg.studies.tables import reading
from jaxcg.studies.tables.flags import Flags

F = np.inf
ONE = {"cost": [[41, 2.5], [83, 30]]}
TWO = {"NI": [[41, 23], [F, 30]], "CPU": [[0.4, 0.2], [F, 1.5]]}

# Cells are between bars here, so that each layout can be written with any separator. All have methods FR and NEW.
LAYOUTS = [
    *((f"Problem|{size}|FR|NEW\na|2|41|2.5\nb|4|83|30", ONE) for size in "Dim. nvar $n$ Variables No. N x_0".split()),
    ("No.|Function|n|Initial point|FR|NEW|Best\n1|a|2|(1, ..., 1)|41|2.5|NEW\n2|b|4|(5, 0)|83|30|NEW", ONE),
    ("FR|NEW\n41|2.5\n83|30", ONE),
    ("|FR|NEW|FR/NEW\n0|41|2.5|16.4\n1|83|30|2.8", ONE),
    ("Problem|FR|NEW\na|41|2.5\nb|83|30\nTotal|124|32.5\nPercentage|100|26.2", ONE),
    ("Problem|FR|NEW\nSum squares|41|2.5\nSubtotal|41|2.5\nb|83|30\nSubtotal|83|30\n|100%|26%", ONE),
    ("Problem|FR|NEW\na|41|2.5\nb|83|30\n|124|32.5", ONE),
    ("Problem|FR|NEW\nSmall problems||\na|41|2.5\nLarge scale||\nProblem|FR|NEW\nb|83|30", ONE),
    ("Problem|n|FR|NEW\na|2|41|2.5\n|4|83|30", ONE),
    ("Problem|FR|NEW\n|-|-\na|41|2.5\nb|83|30", ONE),
    ("Problem|FR|NEW\na|F|F\n|41|2.5\nb|83|\nc||", {"cost": [[F, F], [41, 2.5], [83, F], [F, F]]}),
    ("Problem|FR|NEW\na|***|2.5\nb|>10000|---\nc|∞|*", {"cost": [[F, 2.5], [F, F], [F, F]]}),
    ("problem|solver|cost\na|FR|41\na|NEW|2.5\nb|FR|83\nb|NEW|30\nc|FR|1", ONE),
    ("Method|Problem|n|Iter\nFR|a|2|41\n|a|4|83\nNEW|a|2|2.5\n|a|4|30", ONE),
    ("problem|rule|status|NI|CPU\na|FR|ok|41|0.4\na|NEW|ok|23|0.2\nb|FR|failed|99|9\nb|NEW|ok|30|1.5", TWO),
    ("Problem|FR NI|FR CPU|NEW NI|NEW CPU\na|41|0.4|23|0.2\nb|>999|7|30|1.5", TWO),
    ("Problem|NI (FR)|NI (NEW)|CPU (FR)|CPU (NEW)\na|41|23|0.4|0.2\nb|F|30|F|1.5", TWO),
    ("Problem|n|FR||NEW|\n||NI|CPU|NI|CPU\na|2|41|0.4|23|0.2\nb|4|Fail||30|1.5", TWO),
    ("||FR|||NEW|\nProblem|NI|CPU|f(x)|NI|CPU|f(x)\na|41|0.4|-1|23|0.2|-1\nb|F|F|F|30|1.5|0", TWO),
    ("|NI||CPU|\nProblem|FR|NEW|FR|NEW\na|41|23|0.4|0.2\nb|F|30|F|1.5", TWO),
    ("Problem|n|FR|NEW\n||NI/CPU|NI/CPU\na|2|41/0.4|23 / 0.2\nb|4|F/F|30/1.5", TWO),
    ("Problem|FR (NI/CPU)|NEW (NI/CPU)\na|41/0.4|23/0.2\nb|F|30/1.5", TWO),
    ("Table 2: NI/CPU||\nProblem|FR|NEW\na|41/0.4|23/0.2\nb|-|30/1.5", TWO),
]


def read(tmp_path, content, **flags):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return reading.read([tmp_path / "table"], Flags(**flags))


def figures(found):
    assert all(costs.methods == ["FR", "NEW"] for costs in found.tables)
    return {costs.metric: costs.values.tolist() for costs in found.tables}


@pytest.mark.parametrize(("layout", "expected"), LAYOUTS)
def test_each_layout_in_each_form(tmp_path, layout, expected):
    rows = [line.split("|") for line in layout.splitlines()]
    commas = [[cell.replace(".", ",") if cell[:1].isdigit() else cell for cell in row] for row in rows]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell or None for cell in row])
    book.save(tmp_path / "book.xlsx")
    for content in (
        text.to_csv(rows),
        "\r\n".join(map(";".join, commas)).encode("utf-8-sig"),
        "\n".join(map("\t".join, commas)).encode("utf-16"),
        text.to_markdown(rows),
        text.to_latex(commas),
        (tmp_path / "book.xlsx").read_bytes(),
    ):
        assert figures(read(tmp_path, content)) == expected, content


@pytest.mark.parametrize(
    "content",
    [
        "T =\n\n  2x3 table\n\n    Problem     FR    NEW\n"
        "    _______    ___    ___\n\n    {'a b'}  41  2.5\n    {'c'  }  83  30\n",
        "Problem   FR   NEW\nExt. a    41   2,5\nb         83   30\n",
        "Problem FR NEW\na 41 2.5\nb 83 30\n",
        "Text.\n\nProblem | FR | NEW\n:--|--:|--:\n`a` | 41 | **2.5**\nb | 83 | __30__\n",
        "Problem & FR & NEW \\\\ \\hline\na & 41 & {\\bf 2.5} \\\\\nb & $83$ & $3.0 \\times 10^{1}$ \\\\\n",
        "\\begin{table}\\caption{A & B}\\begin{tabular}[t]{@{}l|rr@{}}\\toprule % a & b\nProblem & $\\mathrm{FR}$ & NEW"
        "\\\\[2pt]\\cmidrule(lr){2-3}\n\\multicolumn{3}{l}{Small problems}\\\\\n"
        "\\multirow{2}{*}{a} & 41 & \\textbf{2{,}5}\\\\"
        "\n & 83 & \\underline{30}\\\\\\bottomrule\\end{tabular}\\end{table}",
    ],
)
def test_a_table_in_markup_reads_like_a_plain_one(tmp_path, content):
    assert figures(read(tmp_path, content)) == ONE


def test_the_account_says_what_was_left_out(tmp_path):
    found = read(tmp_path, "Problem,n,FR,N\nSmall set,,,\na,2,41,7\n,4,83,9\nMean,,62,8\n")
    assert found.account.splitlines() == [
        "Methods: FR, N",
        "Columns of costs: FR, N",
        "Columns left out: Problem (problem name), n (size)",
        "Rows used, 2 problems: a, a",
        "Rows left out: line 2 ('Small set', a heading), line 5 ('Mean', a summary)",
    ]
    ours = "problem,n,method,status,iterations,nfev,njev,time\na,2,FR,converged,1,2,3,4\na,2,NEW,error,0,0,0,nan\n"
    found = read(tmp_path, ours + "b,2,FR,converged,1,2,3,4\n")
    assert figures(found)["evaluations"] == [[8, F]] and "b (NEW never run)" in found.account


@pytest.mark.parametrize(
    ("content", "flag", "overrules", "expected"),
    [
        ("Problem,FR,NEW,N\na,41,2.5,2\nb,83,30,4", "'N'.*--ignore", {"ignore": ("N",)}, ONE),
        ("Problem,FR,NEW,By\na,41,2.5,me\nb,83,30,you", "'By'.*--ignore", {"method": ("FR", "NEW")}, ONE),
        ("Problem,FR,NEW\na,41,2.5\nHard,,\nb,83,30", "--skip-row 3", {"skip_row": ("Hard",)}, ONE),
        ("Problem,FR,NEW\na,41,2.5\nTotal,41,2.5\nb,83,30", "--keep-row 4", {"keep_row": ("4",)}, ONE),
        ("Problem,FR,NEW\na,41,2.5\nb,83,30\nYhteensä,124,32.5", "--skip-row 4", {"skip_row": ("4",)}, ONE),
        ("Problem,FR,NEW\na,41/0.4,23/0.2\nb,F,30/1.5", "'FR'.*--metric", {"metric": ("NI", "CPU")}, TWO),
        ("Problem,FR,NEW\na,41,2.5\nb,-1,30", "--failure", {"failure": ("-1",)}, {"cost": [[41, 2.5], [F, 30]]}),
        ("Problem,CG,Iter\na,FR,41\na,NEW,2.5\nb,FR,83\nb,NEW,30", "--method-column", {"method_column": "CG"}, ONE),
        ("Method,a,b\nFR,41,83\nNEW,2.5,30", "--transpose", {"transpose": True}, ONE),
        (
            text.to_markdown([["p", "A"], ["q", "1"]]) + "\n|p|FR|NEW|\n|-|-|-|\n|a|41|2.5|\n|b|83|30|",
            "--table",
            {"table": 2},
            ONE,
        ),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(tmp_path, content, flag, overrules, expected):
    with pytest.raises(ValueError, match=flag):
        read(tmp_path, content)
    assert figures(read(tmp_path, content, **overrules)) == expected


def test_a_column_n_that_holds_no_sizes_is_a_method(tmp_path):
    assert read(tmp_path, "Problem,N,FR\na,0.5,1\nb,F,2\n").tables[0].methods == ["N", "FR"]


def test_sizes_under_an_unknown_heading_are_not_ranked(tmp_path):
    with pytest.raises(ValueError, match="'Boyut' looks like sizes"):
        read(tmp_path, "Problem,Boyut,FR\na,100,41\nb,2,83\nc,1000,17\nd,500,9\n")


def test_our_own_tables_read_back(tmp_path):
    methods, problems = ["a_b & [c]", "β-new*", "FR / exact"], ["=p|q", "50$ \\x"]
    written = [
        Costs(metric, problems, methods, np.array([[1, 2, F], [0.012, 1.5, 1.5]]) * k)
        for k, metric in ((1, "iterations"), (2, "time"))
    ]
    files.write(written[:1], tmp_path)
    grid = Grid.of_costs([Run(name, 2, "", "") for name in problems], written)
    files.write_grid(grid, tmp_path / "table-all", "A caption.")
    assert r"& \textbf{1.0000} & \textbf{2.0000} & 2.0000 & 4.0000 & F & F" in (tmp_path / "table-all.tex").read_text(
        encoding="utf-8"
    )
    for name, wanted in ("iterations", written[:1]), ("all", written):
        for suffix in "csv", "md", "tex":
            again = read_costs(tmp_path / f"table-{name}.{suffix}")
            assert [(*each[1:3], each.values.tolist()) for each in again] == [
                (*each[1:3], each.values.tolist()) for each in wanted
            ]


def test_names_that_pdflatex_or_the_font_lacks(tmp_path):
    with pytest.warns(UserWarning, match="lacks the glyphs 新"):
        files.write([Costs("cost", ["p"], ["β", "新"], np.ones((1, 2)))], tmp_path)
    latex = (tmp_path / "table-cost.tex").read_text(encoding="utf-8")
    assert latex.startswith("% !TEX program = xelatex") and r"$\beta$" in latex
    assert not text.to_latex([["β", "é"]]).startswith("%")
