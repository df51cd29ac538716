"""The options of every front end, declared once, then checked and turned into the numbers that the method runs on."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from jaxcg import rules
from jaxcg._base import checks
from jaxcg._core.method import FULL, Method, Options
from jaxcg._core.residuals import LOSSES
from jaxcg._core.restarts import POWELL, SPARING, Restarts
from jaxcg.line_search.conditions import LOOSE, SEARCHES, Exact, GeneralizedWolfe, LineSearch, StrongWolfe
from jaxcg.rules import Products, Rule
from jaxcg.rules.formulas import RULES

Beta = str | Rule | Callable[[Products], Any]

MAX_HISTORY = 10_000_000  # six columns of this length fill half a gigabyte

PAPER_SEARCHES: dict[str, LineSearch] = {
    "MMSSS2": StrongWolfe(c1=1e-4, c2=1e-3),
    "AMIPRP": StrongWolfe(c1=0.01, c2=0.1),
    "AO": StrongWolfe(c1=1e-4, c2=0.1),
    "NDCG": GeneralizedWolfe(c1=0.01, s1=0.1, s2=0.1, first_step="slope"),
    "HSNHMR": Exact(),
}
# Rules that clip beta, or divide by dd, shrink it by themselves after a poor step, and Powell's test only slows them.
SELF_CORRECTING = frozenset(
    """
    HZ HZ+ DK+ DL+ HS+ PRP+ HHUS HDY HLSCD KK RMIL RMIL+ SMR SMAR SMARZ SM HSMR ISM ISM1
    """.split()
)


class Choices(NamedTuple):
    """Each option with its type, its help and its default. `signatures.offers` shows them in a front end."""

    beta: Annotated[
        Beta | None,
        "A rule's name, a rule from `rules.get`, or a function of `Products`. None means the default method.",
    ] = None
    line_search: Annotated[
        str | LineSearch | None,
        """"strong_wolfe", "weak_wolfe", "generalized_wolfe", "approximate_wolfe", "exact", "armijo", or an object
        such as `StrongWolfe(c2=0.01)`. None means the paper's search for the five papers' rules, and approximate
        Wolfe for the rest.""",
    ] = None
    restart: Annotated[
        str | int | None,
        """None restarts only when the direction is not downhill, "powell" also when successive gradients are far from
        orthogonal, a number k also every k iterations, and "n" after as many as there are unknowns. "auto" suits the
        rule.""",
    ] = "auto"
    memory: Annotated[
        int | str,
        """Precondition with this many of the last steps, at a cost of two vectors each. "full" keeps a whole matrix,
        for up to 20,000 unknowns. "auto" means 0 if a rule is named, and otherwise what suits the problem.""",
    ] = "auto"
    precondition: Annotated[
        Callable[[Any], Any] | None,
        "`v ->` a symmetric positive definite approximation of the inverse Hessian, times `v`.",
    ] = None
    precondition_at: Annotated[
        Callable[..., Any] | None, "`(x, v, *args) ->` the same, for an approximation that changes with `x`."
    ] = None
    max_step: Annotated[float | None, "No trial moves any unknown further than this from the current iterate."] = None
    gtol: Annotated[
        float | None,
        """Converged when |g| <= max(gtol, rtol |g0|). None means when only a negligible decrease is left nearby,
        whatever the units.""",
    ] = None
    rtol: Annotated[float, "Converged too when |g| <= rtol |g0|."] = 0.0
    norm: Annotated[float, "The norm of those tests: 2 or inf."] = 2
    ftol: Annotated[
        float | None, "Also stop, with success, after two iterations in a row with f_old - f <= ftol |f_old|."
    ] = None
    xtol: Annotated[
        float | None, "Also stop, with success, after two iterations in a row with max|dx| <= xtol (1 + max|x|)."
    ] = None
    noise: Annotated[
        float, "The absolute error of `fun`, as from an ODE solver or a quadrature. Smaller changes count for nothing."
    ] = 0.0
    maxiter: Annotated[
        int, "The most iterations. With constraints it covers all the inner solves, and is 100,000 unless given."
    ] = 10_000
    max_evals: Annotated[int | None, "The most evaluations of the function."] = None
    jac: Annotated[
        Callable[..., Any] | bool | str | None,
        """None for reverse-mode autodiff, "forward" for forward mode, a function `jac(x, *args)`, or True if `fun`
        returns `(value, gradient)`.""",
    ] = None
    has_aux: Annotated[bool, "Whether `fun` returns `(value, aux)`; with `jac=True`, `((value, aux), gradient)`."] = (
        False
    )
    bounds: Annotated[
        Any,
        """`(lower, upper)`, each None, a scalar or shaped like one start; or a `scipy.optimize.Bounds`. A dict may
        leave keys out.""",
    ] = None
    manifold: Annotated[
        Any, "One of `jaxcg.manifolds`, or a pytree of them shaped like one start, with None for a free branch."
    ] = None
    fixed: Annotated[
        Any,
        """True where an unknown keeps its start: booleans or boolean arrays, as a prefix of the pytree of one start.
        A dict may leave keys out.""",
    ] = None
    history: Annotated[bool, "Whether to record a `History`."] = False
    residuals: Annotated[
        bool,
        """Whether `fun` returns residuals r, as an array or a pytree, so that f is the sum of |r|^2 / 2. A `jac` then
        gives their Jacobian.""",
    ] = False
    loss: Annotated[
        str,
        """With residuals: "linear", or "huber", "soft_l1", "cauchy" or "arctan", which give outliers less weight.""",
    ] = "linear"
    f_scale: Annotated[float, "The size of residual beyond which a robust loss gives less weight."] = 1.0
    sigma: Annotated[
        Any,
        """With residuals: their standard deviations, as a scalar or shaped like them, or their covariance matrix. A
        residual whose deviation is inf is left out.""",
    ] = None
    absolute_sigma: Annotated[
        bool, "Whether `sigma` is the true size of the noise. Otherwise the errors are scaled by that of the residuals."
    ] = False
    covariance: Annotated[
        bool, "Whether to fill `covariance` and `stderr`, for residuals or for a negative log-likelihood."
    ] = False
    constraints: Annotated[
        Any,
        "A `Constraint`, or SciPy's `LinearConstraint`, `NonlinearConstraint` or dict; or a list of any of these.",
    ] = None
    multipliers: Annotated[
        Any,
        "With constraints: a start for their multipliers, shaped as `result.multipliers`, as from a like solve.",
    ] = None

    @property
    def is_default(self) -> bool:
        """Whether the method is left to be chosen by size."""
        return self.beta is None and isinstance(self.memory, str) and self._memory() != FULL

    def settings(self) -> tuple[Method, Options]:
        return self.method(), self.options()

    def checked_loss(self) -> str | None:
        """Its name, or None for an objective that is a scalar."""
        if not isinstance(self.loss, str):
            raise TypeError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r}")
        loss = checks.lookup({name: name for name in LOSSES}, self.loss, "loss")
        checks.require("The loss", "0 < f_scale < inf", lambda f_scale: 0 < f_scale < math.inf, f_scale=self.f_scale)
        if not self.residuals and (loss != "linear" or checks.is_traced(self.f_scale) or self.f_scale != 1):
            raise ValueError(
                "loss and f_scale act on each residual, so they cannot apply to a scalar objective. "
                "Return the residuals from fun, and use jaxcg.least_squares or residuals=True."
            )
        if not self.residuals and (self.sigma is not None or self.absolute_sigma):
            raise TypeError(
                "sigma and absolute_sigma describe the noise of residuals, so they need jaxcg.least_squares or "
                "residuals=True. For the papers' constant sigma, use line_search=jaxcg.StrongWolfe(c2=...)."
            )
        return loss if self.residuals else None

    def search(self) -> LineSearch:
        search = self.line_search
        if search is None:
            search = PAPER_SEARCHES.get(self._built_in_name(), LOOSE if self._memory() else "approximate_wolfe")
        if isinstance(search, str):
            search = checks.lookup(SEARCHES, search, "line_search")
        if not isinstance(search, LineSearch):
            raise TypeError(f"line_search must be a name or an object such as jaxcg.StrongWolfe(), not {search!r}")
        return search

    def method(self) -> Method:
        name = self._built_in_name()
        if isinstance(self.restart, str):
            auto = Restarts() if name in PAPER_SEARCHES else SPARING if name in SELF_CORRECTING else POWELL
            named = {"auto": auto, "powell": POWELL, "n": Restarts(per_unknown=1.0)}
            restarts = checks.lookup(named, self.restart, "restart")
        else:
            restarts = Restarts(
                every=math.inf if self.restart is None else 1.0 * checks.count("restart", self.restart, 1)
            )
        return Method(as_rule(self.beta), self.search()._conditions(), restarts)

    def options(self) -> Options:
        shaping = {
            "norm": self.norm,
            "memory": self.memory,
            "covariance": self.covariance,
            "absolute_sigma": self.absolute_sigma,
            "maxiter, with history=True,": self.history and self.maxiter,
        }
        for name, value in shaping.items():
            if checks.is_traced(value):
                raise TypeError(
                    f"{name} shapes the compiled program, so it cannot be traced: make it a static argument"
                )
        if self.precondition is not None and self.precondition_at is not None:
            raise ValueError("Give precondition or precondition_at, not both")
        if self.norm not in (2, math.inf, "inf"):
            raise ValueError(f"norm must be 2 or inf, not {self.norm!r}")
        checks.require("The stopping test", "0 <= rtol < inf", lambda rtol: 0 <= rtol < math.inf, rtol=self.rtol)
        checks.require("The solve", "0 <= noise < inf", lambda noise: 0 <= noise < math.inf, noise=self.noise)
        if self.max_step is not None:
            checks.require("The search", "max_step > 0", lambda max_step: max_step > 0, max_step=self.max_step)
        maxiter, memory = checks.count("maxiter", self.maxiter), self._memory()
        if self.history and maxiter > MAX_HISTORY:
            raise ValueError(f"history=True keeps maxiter + 1 entries, so maxiter must be at most {MAX_HISTORY:,}")
        return Options(
            gtol=_tolerance("gtol", self.gtol),
            rtol=checks.real("rtol", self.rtol),
            ftol=_tolerance("ftol", self.ftol),
            xtol=_tolerance("xtol", self.xtol),
            maxiter=maxiter,
            max_evals=checks.count("max_evals", math.inf if self.max_evals is None else self.max_evals, 1),
            max_step=None if self.max_step is None else checks.real("max_step", self.max_step),
            max_norm=self.norm != 2,
            memory=None if self.is_default else memory,
            own_search=self.line_search is not None or self.beta is not None or not (self.is_default or memory),
            history_length=maxiter + 1 if self.history else 0,
            preconditioner_varies=self.precondition_at is not None,
            noise=None if not checks.is_traced(self.noise) and self.noise == 0 else checks.real("noise", self.noise),
            autodiff=not (self.jac is True or callable(self.jac)),
            joint=self.jac is True,
            covariance=0 if self.covariance else None,
            absolute_sigma=bool(self.absolute_sigma),
        )

    def _built_in_name(self) -> str:
        rule = as_rule(self.beta)
        return rule.name if is_built_in(rule) else ""

    def _memory(self) -> int | str:
        if isinstance(self.memory, str):
            named: dict[str, int | str] = {"auto": 0, FULL: FULL}
            return checks.lookup(named, self.memory, "memory")
        return checks.count("memory", self.memory)


def _tolerance(name: str, value: Any) -> Any:
    if value is None:
        return None
    checks.require("The stopping test", f"{name} >= 0", lambda **given: given[name] >= 0, **{name: value})
    return checks.real(name, value)


def is_built_in(rule: Rule) -> bool:
    return rule.name in RULES and rule.formula is RULES[rule.name].formula


def as_rule(beta: Beta | None) -> Rule:
    if beta is None:
        return rules.DEFAULT
    if isinstance(beta, str):
        return rules.get(beta)
    if isinstance(beta, Rule):
        return beta
    if callable(beta):
        return Rule(getattr(beta, "__name__", type(beta).__name__), beta)
    raise TypeError(f"beta must be a rule's name or a function of jaxcg.Products, not {beta!r}")
