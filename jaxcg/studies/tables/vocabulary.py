"""The words by which papers head their columns and rows."""

import re
import unicodedata

# Patterns for a heading in lower case, without its spaces and punctuation. Spaces in them mean nothing.
_COUNT = "((total | no | nr | num | number) (of)? | n)?"
_KINDS = {
    "problem name": """(test)? (prob(lem)?[ae]?s? | func(tion)?s? | instances? | cases?) (name)? | names? | test
        | fonction | funktion""",
    "size": f"""n | (problem)? (dim(ension)?[ie]?s? | sizes?) n? | ndim | nv | {_COUNT} (var(iable)?s? | unknowns) n?
        | taille | grosse""",
    "number": """(problem | prob | func | function | test | serial | sl? | sr | p | f)? (no | nr | num | number | id)
        | index | idx | unnamed0 | run | seed | sn""",
    "start": """(init(ial)? | start(ing)?) (points? | guess(es)? | values? | pts?)? (x0)? | x[01] | ip | points?""",
    "remark": "notes? | comments? | remarks? | ref(erence)?s? | source | type | class | category | group",
    "summary": """best | winner | min(imum)? | max(imum)? | total | sum | mean | average | avg | ratio | speedup
        | percent(age)? | gain""",
    "final value": """f(x | val | min | opt | star | final | un) | (function | objective | final | optimal) value
        | objective | optimum | g(rad(ient)?)?norm | norm(g | grad)? | gx | residual | error | accuracy | psnr""",
    "method": "methods? | solvers? | algorithms? | algo? | rules? | optimi[sz]ers? | codes?",
    "status": "status | success | converged | solved | (exit)?flag | exit",
    "metric name": "metric | measure",
    "metric": f"""cost | value | no?[ifg] | n[ifg]e | nfg | nf2ng | njev | fe | ge | fg?cnt | secs? | seconds
        | {_COUNT} (it | itr | iters? | iterations? | (fg? | g | func?(tion)? | grad(ient)?)? ev(al(uation)?s?)?)
        | (cpu | run | wall | elapsed)? (time | cpu) t? (s | ms | secs? | seconds)?""",
}
_SUMMARIES = """(sub)?total[es]? | sums? | summe | gesamt | average | avg | mean | geomean | median | std | ratio
    | percent(age)?s? | (un)?solved | fail(ure)?s | failed | success(es)? | wins | best | overall | efficiency | rank
    | min(imum)? | max(imum)?"""
_FILLERS = """grand | geometric | arithmetic | number | no | of | the | all | problems? | rate | relative | to | over
    | in | deviation | standard | noi | nof | cpu | time | iterations"""
_HEADING = r"problems|functions|group|set|part|class|scale|small|medium|large|continued|table|dimensions?|n ?=.*"


def kind(heading: str) -> str | None:
    """What a column under this heading holds, if the heading says."""
    if re.fullmatch(r"\W*(?:\|+\s*(?:g|\u2207).*|\u2016.+|f\s*\^?\W*\*\W*)", heading):
        return "final value"
    if heading.strip() in ("#", "\u2116", "%"):
        return "summary" if "%" in heading else "number"
    plain = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", heading).casefold().replace("#", "n"))
    return next((name for name, pattern in _KINDS.items() if re.fullmatch(pattern, plain, re.VERBOSE)), None)


def kinds_in(heading: str) -> list[str]:
    """The kinds of a heading's words, as in solve_time or exitFlag."""
    return [found for word in _words(heading) if (found := kind(word))]


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|%", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))


def mentions_a_cost(heading: str) -> bool:
    """A "value" or a "cost" may be the objective's."""
    counts = any(
        kind(word) == "metric" and word.lower() not in ("value", "cost") for word in [heading, *_words(heading)]
    )
    return counts and not {"status", "final value"} & set(kinds_in(heading))


def heads_statuses(heading: str, cells: list[str]) -> bool:
    """Whether it ends as solver_status does. Numbers under "percent solved" are no statuses."""
    last = "".join(_words(heading)[-1:])
    is_share = re.fullmatch("success|converged|solved", last.lower()) and any(
        re.fullmatch(r"[\d.,]+ ?%?", cell) and cell not in ("0", "1") for cell in cells
    )
    return kind(last) == "status" and not is_share


def is_summary(name: str) -> bool:
    """Whether a row's name is that of a total or the like. Sum squares is a problem, and so is lake 70%."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"\(.*\)", "", name).casefold())
    sums_up = any(re.fullmatch(_SUMMARIES, word, re.VERBOSE) for word in words)
    if "%" in name:
        return sums_up or not re.search(r"\d\s*%", name)
    known = all(re.fullmatch(f"{_SUMMARIES}|{_FILLERS}", word, re.VERBOSE) for word in words)
    return sums_up and known and not re.search(r"\d\W*$", name)


def is_heading(name: str) -> bool:
    return bool(re.search(rf"\b(?:{_HEADING})\b|:$", name, re.IGNORECASE))


def succeeded(status: str) -> bool | None:
    """None if the word does not say. 0 and 1 mean either, by the solver."""
    word = re.sub(r"[\W_]", "", status.casefold())
    if re.fullmatch(r"converged|success(?:ful)?|solved|ok|optimal|true|yes|y", word):
        return True
    failed = r"f|fail\w*|false|no|n|error|timeout|diverged|max\w+|not\w+|un(?:solved|bounded)|\w+failed|precisionlimit"
    return False if re.fullmatch(rf"{failed}|stoppedbycallback|running", word) else None


def is_verdict(word: str) -> bool:
    """Whether it speaks of how a run ended, as a mere yes or no does not."""
    return succeeded(word) is not None and word.casefold() not in ("true", "false", "yes", "no", "y", "n", "f")
