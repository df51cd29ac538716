"""Write docs/api.md from the docstrings, so that it reads as well in a checkout as on the site."""

import enum
import functools
import inspect
import re
from pathlib import Path

import jaxcg

PATH = Path(__file__).parent.parent / "docs" / "api.md"
SECTIONS = {
    "Solving": "minimize least_squares sweep Constraint Result Runs Status History Iterate plot_history",
    "Fitting": "curve_fit profile_intervals",
    "Owning the loop": "solver Solver State save_state load_state",
    "Rules": "Products Direction rules.get rules.names rules.Rule",
    "Line searches": "ApproximateWolfe StrongWolfe WeakWolfe GeneralizedWolfe Exact Armijo",
    "Manifolds": "manifolds.Sphere manifolds.Stiefel manifolds.Grassmann manifolds.PositiveDefinite manifolds.Manifold",
    "optax and SciPy": "cg scale_by_cg scipy_method",
    "Problems and studies": "problems.get problems.names problems.suite problems.Function problems.Instance "
    "compare Comparison",
}
HEAD = """# API

<!-- Written by tests/api_page.py from the docstrings. -->

Everything here is public and stays compatible. Other modules and names are internal. An option means the same wherever
it appears, and is described where it first does.
"""


def call(name, function):
    words = []
    for each in inspect.signature(function).parameters.values():
        words += ["*"] if each.kind is each.KEYWORD_ONLY and "*" not in words else []
        words += [str(each.replace(annotation=each.empty))] if each.name != "self" and each.name[0] != "_" else []
    return f"`{name}({', '.join(words)})`"


def prose(documented, said):
    """The docstring without its examples, and without the arguments that have been described in the same words."""
    text = re.split(r"\n\n(?:Examples:|>>>)", inspect.getdoc(documented))[0].replace("\nReturns:\n   ", "    returns:")
    summary, _, listed = re.sub(r"\n {8}", " ", text).replace("Attributes:", "Args:").partition("\n\nArgs:\n")
    lines = [line.strip() for line in listed.splitlines() if line.strip() not in said]
    said.update(lines)
    return "\n\n".join(filter(None, [summary, "\n".join("- `{}`:{}".format(*line.split(":", 1)) for line in lines)]))


def entry(name, said):
    thing = functools.reduce(getattr, name.split("."), jaxcg)
    parts = [f"### jaxcg.{name}"]
    if isinstance(thing, enum.EnumType):
        parts += [", ".join(f"`{member.name}`" for member in thing)]
    elif thing is not jaxcg.State:
        parts += [call(name.rpartition(".")[2], thing)]
    parts += [prose(thing, said)]
    members = []
    for key, member in vars(thing).items() if inspect.isclass(thing) else []:
        if not key.startswith(("_", "tree_")) and (
            inspect.isfunction(member) or isinstance(member, property | classmethod)
        ):
            title = f"`{key}`" if isinstance(member, property) else call(key, getattr(thing, key))
            members += [f"- {title}: {' '.join(inspect.getdoc(getattr(thing, key)).split())}"]
    return "\n\n".join(filter(None, [*parts, "\n".join(members)]))


def text():
    said = set()
    return HEAD + "".join(
        f"\n## {title}\n" + "".join(f"\n{entry(name, said)}\n" for name in names.split())
        for title, names in SECTIONS.items()
    )


if __name__ == "__main__":
    PATH.write_text(text(), encoding="utf-8")
