"""The command line. Studies and plots are imported by the commands that need them."""

import fnmatch
import inspect
import math
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import jaxcg
from jaxcg import problems, rules
from jaxcg._arrays import vectors
from jaxcg._base import checks, internals
from jaxcg.line_search.conditions import SEARCHES
from jaxcg.rules.formulas import RULES
from jaxcg.studies.running.parsing import call, imported, is_built_in, labelled, listed, rule_from, search_from
from jaxcg.studies.text import one_line

app = typer.Typer(
    help="Nonlinear conjugate gradient minimisation in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path, Option(help="The folder for the results.", file_okay=False)]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results that the folder holds.")]
Gtol = Annotated[float, Option(help="Stop when the gradient's norm is at most this.")]
Norm = Annotated[float, Option(help="2 or inf.")]
Maxiter = Annotated[int, Option(help="The most iterations.")]
Memory = Annotated[int, Option(help="Precondition with this many of the last steps.")]
Restart = Annotated[str, Option(help="auto, none, powell, a number of iterations, or n for as many as unknowns.")]

RULE_HELP = "A name, a name with parameters as in 'NDCG(mu=0.5)', a formula, module:function or a file."
RIVAL_HELP = "LABEL=... names it; 'all' is every rule; CG_DESCENT, L-BFGS-B and SciPy-CG are rivals."
SEARCH_HELP = "A name, perhaps with settings as in 'strong_wolfe(c2=0.01)'. By default each rule has its own."
Rules = Annotated[list[str], Option(help=f"{RULE_HELP} {RIVAL_HELP} Repeat it, or list names as in FR,PRP.")]
Searches = Annotated[list[str] | None, Option("--search", "--line-search", help=f"{SEARCH_HELP} Repeat it.")]


@app.command("list")
def list_names(
    what: Annotated[str | None, Argument(help="rules, searches, problems, studies or suites.")] = None,
) -> None:
    """List the rules, line searches, test problems and studies."""
    sections: dict[str, dict[str, Any]] = {
        "rules": {repr(rules.get(name)): inspect.getdoc(entry.formula) for name, entry in RULES.items()},
        "searches": {name: repr(search) for name, search in SEARCHES.items()},
        "problems": {name: problems.get(name).sizes for name in problems.names()},
        "studies": {name: f"{len(problems.suite(name))} instances" for name in problems.SUITES},
        "suites": {"manifolds": "problems on manifolds", "cutest": "CUTEst, from the package sif2jax"},
    }
    for title, entries in ({what: checks.lookup(sections, what, "list")} if what else sections).items():
        print(f"{title}:", *(f"  {name:<32} {str(about).splitlines()[0]}" for name, about in entries.items()), sep="\n")


@app.command()
def solve(
    problem: Annotated[str, Argument(help="A test function; see `jaxcg list problems`.")],
    size: Annotated[int | None, Option("--size", "--n", "-n", help="The number of unknowns.  [default: 100]")] = None,
    start: Annotated[str | None, Option(help="Numbers to repeat, such as -1.2,1.  [default: the standard]")] = None,
    rule: Annotated[str | None, Option("--rule", "--beta", help=RULE_HELP)] = None,
    search: Annotated[str | None, Option("--search", "--line-search", help=SEARCH_HELP)] = None,
    restart: Restart = "auto",
    gtol: Gtol = 1e-6,
    norm: Norm = 2,
    maxiter: Maxiter = 10_000,
    memory: Memory = 0,
) -> None:
    """Minimise one test function in float64. The exit code is 1 if it does not converge."""
    function = problems.get(problem)
    x0 = function.start((function.fixed_size or 100) if size is None else size)
    if start is not None:
        try:
            pattern = np.array(start.replace(",", " ").replace("\u2212", "-").split(), float)
        except ValueError:
            raise ValueError(f"--start must be numbers, such as -1.2,1 and not {start!r}") from None
        if not 0 < len(pattern) <= len(x0):
            raise ValueError(f"--start has {len(pattern)} numbers, for {len(x0)} unknowns")
        x0 = np.resize(pattern, len(x0))
    method: dict[str, Any] = {
        "beta": rule and rule_from(labelled(rule)[1]),
        "line_search": search and search_from(search),
    }
    with internals.enable_x64(True):
        result = jaxcg.minimize(
            function.fun, x0, **method, restart=_restart(restart), gtol=gtol, norm=norm, maxiter=maxiter, memory=memory
        )
    print(result)
    raise typer.Exit(0 if result.success else 1)


@app.command()
def reproduce(
    study: Annotated[str, Argument(help="mmsss2, amiprp, ao, ndcg, hsnhmr or all.")],
    out: Out,
    overwrite: Overwrite = False,
) -> None:
    """Rerun a paper's experiment, and set its claims beside the measurements. An interrupted study resumes."""
    from jaxcg.studies import papers

    choices = {name: {name: out} for name in papers.PAPERS} | {"all": {name: out / name for name in papers.PAPERS}}
    for name, folder in checks.lookup(choices, study, "study").items():
        print(papers.reproduce(name, folder, overwrite), f"Results are in {folder}\n", sep="\n\n", flush=True)


@app.command()
def compare(
    out: Out,
    rule: Rules,
    search: Searches = None,
    suite: Annotated[str | None, Option(help="A paper's problems, manifolds or cutest.  [default: mmsss2]")] = None,
    own: Annotated[
        str | None, Option("--problems", help="Your own: a file or module:name with a dict {name: (fun, x0)}.")
    ] = None,
    select: Annotated[
        list[str] | None, Option(help="Only the problems named like this, as in 'ext_*'. Repeat it.")
    ] = None,
    min_size: Annotated[int, Option(help="Only the problems with at least this many unknowns.")] = 0,
    max_size: Annotated[int | None, Option(help="Only those with at most this many.")] = None,
    restart: Restart = "auto",
    gtol: Gtol = 1e-6,
    norm: Norm = 2,
    maxiter: Maxiter = 10_000,
    memory: Memory = 0,
    overwrite: Overwrite = False,
) -> None:
    """Rank rules and searches, with profiles, curves and tables for a paper. An interrupted comparison resumes."""
    if suite and own:
        raise ValueError("Give --suite or --problems, not both")
    with internals.enable_x64(True):  # for the arrays that the user's modules make on import
        chosen = imported(own, "problems") if own else suite or "mmsss2"
        comparison = jaxcg.compare(
            _labelled(rule), _selected(chosen, select or [], min_size, max_size), line_search=_searches(search),
            restart=_restart(restart), gtol=gtol, norm=norm, maxiter=maxiter, memory=memory,
            out=out, overwrite=overwrite, progress=True,
        )  # fmt: skip
    print(comparison, f"Results are in {out}", sep="\n\n")
    if all(run.error for run in comparison.runs):
        raise ValueError(f"Every run raised an error, such as {comparison.runs[0].error}")


@app.command()
def profile(
    file: Annotated[
        list[Path], Argument(help="A table with a column for each method or a row for each run; or a file for each.")
    ],
    out: Out,
    encoding: Annotated[str | None, Option(help="The file's code page, such as cp1250.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where the numbers leave it in doubt.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet to read, if a workbook has several.")] = None,
    table: Annotated[int | None, Option(help="The table to read, if LaTeX or Markdown has several.")] = None,
    header: Annotated[
        list[str] | None, Option(help="The columns' names, as in problem,n,FR,PRP, in place of any in the file.")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="The rows are methods, and the columns problems.")] = False,
    method_column: Annotated[str | None, Option(help="The column that names the method, if a row is one run.")] = None,
    method: Annotated[list[str] | None, Option(help="A method to rank. Then no others are.")] = None,
    ignore: Annotated[list[str] | None, Option(help="A column to leave out.")] = None,
    metric: Annotated[
        list[str] | None,
        Option(help="A cost to rank by. Then no others are. Or in turn, the figures of a cell such as 40/90."),
    ] = None,
    success: Annotated[
        list[str] | None, Option(help="A status that means success, as WORD or COLUMN=WORD. Then no others do.")
    ] = None,
    failure: Annotated[list[str] | None, Option(help="A further mark of failure, such as 10000.")] = None,
    skip_row: Annotated[list[str] | None, Option(help="A row to leave out, by its name or line number.")] = None,
    keep_row: Annotated[list[str] | None, Option(help="A row that is a problem, whatever it looks like.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw performance profiles from tables of costs, and print the ranking. Repeat a flag to name more."""
    from jaxcg.studies.reports import files
    from jaxcg.studies.tables import reading
    from jaxcg.studies.tables.flags import Doubt, Flags

    headers, *lists = (
        tuple(each or ()) for each in (header, method, ignore, metric, success, failure, skip_row, keep_row)
    )
    flags = Flags(encoding, decimal, sheet, table, headers, transpose, method_column, *lists)
    try:
        costs, account = reading.read(file, flags)
    except Doubt as doubt:
        if found := reading.settled(file, flags):
            words = ["jaxcg", "profile", *map(_as_argument, file), *found[0].arguments(), "--out", str(out)]
            doubt.add_note(one_line(f"If {', and '.join(found[1])}, run:"))
            doubt.add_note(f"  {shlex.join(words + ['--overwrite'] * overwrite)}")
        raise
    print(account, end="\n\n")
    if not overwrite:
        files.refuse_to_overwrite(costs, out)
    files.write(costs, out)
    print(files.summary(costs))


@app.command()
def restore(
    out: Out,
    rule: Rules,
    more: Annotated[list[Path] | None, Argument(metavar="[FILE]...", help="Further images.")] = None,
    image: Annotated[list[Path] | None, Option(help="An image of your own. Repeat it.  [default: three]")] = None,
    noise: Annotated[
        list[str] | None, Option(help="The share of spoilt pixels, as in 0.5 or 50%.  [default: 0.3,0.5,0.7,0.9]")
    ] = None,
    search: Searches = None,
    restart: Restart = "auto",
    rtol: Annotated[float, Option(help="Stop when the gradient's 2-norm is this share of its first.")] = 1e-4,
    maxiter: Maxiter = 10_000,
    memory: Memory = 0,
    seed: Annotated[int, Option(help="For the noise.", min=0)] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Restore images with salt-and-pepper noise, and write tables and pictures. An interrupted run resumes."""
    from jaxcg._input.options import Choices
    from jaxcg.studies.restoration import experiment

    levels = [_share(word) for each in noise or () for word in re.findall(r"[^\s,]+(?:\s*%)?", each) or [each]]
    choices = Choices("HZ+", restart=_restart(restart), gtol=0, rtol=rtol, norm=2, maxiter=maxiter, memory=memory)
    paths = [*(image or ()), *(more or ())]
    summary = experiment.restore(_labelled(rule), _searches(search), choices, paths, levels, seed, out, overwrite)
    print(summary, f"Results are in {out}", sep="\n\n")


def _labelled(given: list[str]) -> dict[str, str]:
    from jaxcg.studies.running.rivals import Rival

    def is_known(text: str) -> bool:
        return text == "all" or is_built_in(text) or bool(Rival.named(text))

    texts = [part for each in given for part in listed(each, is_known)]
    named: dict[str, str] = {}
    for label, text in (labelled(one) for each in texts for one in (rules.names() if each == "all" else [each])):
        if named.setdefault(label, text) != text:
            raise ValueError(f"Two rules are named {label!r}")
    return named


def _searches(given: list[str] | None) -> list | None:
    return [search_from(part) for each in given for part in listed(each, call)] if given else None


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise ValueError(f"--noise must be a share between 0 and 1, such as 0.5 or 50%, and not {text!r}")
    return share


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _selected(given: Any, patterns: list[str], least: int, most: int | None) -> Any:
    if not (patterns or least or most is not None):
        return given
    from jaxcg.studies.running import inputs

    instances = inputs.instances(given)

    def matches(instance: problems.Instance, pattern: str) -> bool:
        names = instance.name, re.sub(r"-n\d+-\d+$", "", instance.name)
        return any(fnmatch.fnmatchcase(name.lower(), pattern.lower()) for name in names)

    for pattern in patterns:
        if not any(matches(instance, pattern) for instance in instances):
            raise ValueError(f"--select {pattern} matches no problem. They have names such as {instances[0].name}.")
    sized = [each for each in instances if least <= vectors.size(each.x0) <= (math.inf if most is None else most)]
    return [each for each in sized if not patterns or any(matches(each, pattern) for pattern in patterns)]


def _restart(text: str) -> Any:
    return int(text) if text.isdigit() else None if text.lower() == "none" else text


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="jaxcg")
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"Error: {one_line(str(error))}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2)
