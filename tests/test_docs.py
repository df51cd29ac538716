import inspect
import os
import re
import shlex
from pathlib import Path

import api_page
import pytest
from helpers import python

import jaxcg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem not in ("race", "cluster")]
AS_A_USER = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | {"MPLBACKEND": "agg"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.examples
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, tmp_path):
    assert python(script, cwd=tmp_path, env=AS_A_USER)


@pytest.mark.examples
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_code_in_the_docs(page, tmp_path):
    """A page's Python blocks run as one script, and the commands of its console blocks after it."""
    printed = python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path, env=AS_A_USER)
    assert " raised " not in printed  # a study goes on after an error in a problem
    for command in re.findall(r"^\$ jaxcg (.*)", "".join(blocks(page, "console")).replace("\\\n", ""), re.MULTILINE):
        python("-m", "jaxcg", *shlex.split(command), cwd=tmp_path, env=AS_A_USER)


def test_the_docs_give_every_rules_formula():
    page = (ROOT / "docs" / "rules.md").read_text(encoding="utf-8")
    for name in jaxcg.rules.names():
        formula = inspect.getdoc(jaxcg.rules.get(name).formula).splitlines()[0]
        assert re.search(rf"^\| {re.escape(name)}[ (].*`{re.escape(formula)}`", page, re.MULTILINE), name


def test_the_docs_cover_every_status_and_export():
    statuses = (ROOT / "docs" / "statuses.md").read_text(encoding="utf-8")
    assert [status.name for status in jaxcg.Status if f"`{status.name}`" not in statuses] == []
    listed = {name.partition(".")[0] for names in api_page.SECTIONS.values() for name in names.split()}
    assert listed == set(jaxcg.__all__)


def test_the_api_page_is_current():
    assert api_page.PATH.read_text(encoding="utf-8") == api_page.text(), "Run: python tests/api_page.py"
