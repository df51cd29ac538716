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
        | objective | optimum | g(rad(ient)?)?norm | norm(g | grad)? | gx | residual | error | accuracy""",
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


def is_summary(name: str) -> bool:
    """Whether a row's name is that of a total or the like. Sum squares is a problem."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"\(.*\)", "", name).casefold())
    known = all(re.fullmatch(f"{_SUMMARIES}|{_FILLERS}", word, re.VERBOSE) for word in words) and not re.search(
        r"\d\W*$", name
    )
    return "%" in name or (known and any(re.fullmatch(_SUMMARIES, word, re.VERBOSE) for word in words))


def is_heading(name: str) -> bool:
    return bool(re.search(rf"\b(?:{_HEADING})\b|:$", name, re.IGNORECASE))


def succeeded(status: str) -> bool | None:
    """None if the word does not say. 0 and 1 mean either, by the solver."""
    word = re.sub(r"[\W_]", "", status.casefold())
    if re.fullmatch(r"converged|success(?:ful)?|solved|ok|optimal|true|yes|y|small(?:decrease|step)", word):
        return True
    failed = r"f|fail\w*|false|no|n|error|timeout|diverged|max\w+|not\w+|un(?:solved|bounded)|\w+failed|precisionlimit"
    return False if re.fullmatch(rf"{failed}|stoppedbycallback|running", word) else None
