"""The convergence check and the constraints' loop, called directly on NumPy and set beside closed forms."""

import numpy as np
import pytest
from helpers import MANY, spd
from numpy.testing import assert_allclose

from jaxcg import Status
from jaxcg._arrays import on_numpy, using
from jaxcg._core.augmented import loop as outer_loop
from jaxcg._core.augmented import scaling
from jaxcg._core.augmented.outer import Outer
from jaxcg._core.check import probe
from jaxcg._core.check.decrement import Check
from jaxcg._core.check.gram_schmidt import GramSchmidt
from jaxcg._core.check.linear_cg import LinearCG
from jaxcg._core.check.tolerances import Candidate
from jaxcg._core.constraints import Constraints, Lagrangian, Parts
from jaxcg._core.loop import run
from jaxcg._core.point import CallCosts, Objective
from jaxcg._core.region import Box, Region
from jaxcg._input.options import Choices

KINDS = [(GramSchmidt, 6), (LinearCG, MANY)]


@pytest.fixture(autouse=True)
def _on_numpy():
    with using(on_numpy), np.errstate(all="ignore"):
        yield


def checked(kind, both, x, region=Region()):  # noqa: B008
    """The finished check at x, whether it shows a minimum, Newton's step, and the number of probes."""
    point = region.point(x, *both(x))
    at = Candidate(region, point, x + 1, abs(point.fun), 0.0, True, np.int32(2 * len(x)), np.True_)
    (check, step), probes = Check.first(kind, at, None), 0
    while not check.finished:
        moved, probes = region.moved(x, step), probes + 1
        check, step = check.take(at, step, region.point(moved, *both(moved)), np.bool_(region.blocks(moved, step)))
    return check, check.shows_minimum(at), step, probes


def quadratic(a, least):
    return lambda x: (1 + (x - least) @ a @ (x - least) / 2, a @ (x - least))


@pytest.mark.parametrize(("kind", "n"), KINDS)
@pytest.mark.parametrize("decades", [0, 1])
def test_the_decrease_is_half_the_squared_newton_decrement(kind, n, decades):
    (a, error), units = spd(n, 100), 10 ** np.random.default_rng(0).uniform(-decades, decades, n)
    both, x = quadratic(a / units / units[:, None], units), units * (1 + error / 1000)
    check, is_minimum, step, _ = checked(kind, both, x)
    left = 1e-6 if kind is GramSchmidt else 0.03  # linear CG solves for a perturbed gradient
    assert check.decrease == pytest.approx(both(x)[0] - 1, rel=left) and not is_minimum
    assert both(x + step)[0] - 1 < left * (both(x)[0] - 1)


@pytest.mark.parametrize(("kind", "n"), KINDS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_minimum_is_shown_in_a_few_probes_for_each_unknown(kind, n, dtype):
    least = np.linspace(1, 2, n, dtype=dtype)
    check, is_minimum, _, probes = checked(kind, quadratic(spd(n, 100)[0].astype(dtype), least), np.nextafter(least, 9))
    assert (
        is_minimum and check.decrease.dtype == dtype and check.decrease < 10 * np.finfo(dtype).eps and probes <= 4 * n
    )


@pytest.mark.parametrize(("kind", "n"), KINDS)
def test_a_saddle_is_no_minimum_and_the_step_leaves_it(kind, n):
    a, least = spd(n, 10)[0], np.ones(n)
    both = quadratic(a - 1.2 * np.linalg.eigvalsh(a)[1] * np.eye(n), least)
    _, is_minimum, step, _ = checked(kind, both, least + 1e-12)
    assert not is_minimum and both(least + step)[0] < 1


def test_an_unknown_that_a_bound_holds_is_left_out():
    both, box = quadratic(np.diag([1.0, 2]), np.array([-1.0, 3])), Box(np.float64(0), np.float64(9))
    assert (
        checked(GramSchmidt, both, np.array([0.0, 3]), box)[1] and not checked(GramSchmidt, both, np.array([0.0, 3]))[1]
    )


@pytest.mark.parametrize(("power", "share"), [(2, 0), (3, 1 / 6), (4, 1 / 4), (1, 1 / 2)])
def test_the_misfit_of_a_power_from_its_minimum(power, share):
    tried = probe.Probe(*map(np.float64, (1, 0, power, 0, power)))  # of |x|^power, over a step of 1
    assert tried.misfit == pytest.approx(share * power) and tried.fits(probe.QUADRATIC) == (power == 2)


class Linear(Constraints):
    """The rows of `MATRIX` times x."""

    def values(self, x):
        return MATRIX @ x

    def linearised(self, x, binds=None):
        return self.values(x), lambda weights: weights @ MATRIX


MATRIX = np.array([[1.0, 1, 1, 1], [1e3, -1e3, 0, 0], [0, 0, 1e-3, 0]])


def outer_states(lower, upper, a):
    limits = Linear(np.array(lower), np.array(upper), np.zeros(3), ((3,),))
    x0, both = np.ones(4), quadratic(a, np.zeros(4))
    objective = Objective(lambda x: both(x)[0], lambda x: (*both(x), None), CallCosts(), constraints=limits)
    setup = outer_loop.setup_for(objective, x0, *Choices().settings(), Region(), None)
    outer = Outer.blank(setup, x0, None, limits.y)
    while outer.running:
        outer = outer_loop.run(run, objective, setup, outer, outer.nit + 1)
        yield outer


def test_the_outer_loop_solves_the_kkt_system():
    a, limits = spd(4, 10)[0], [2.0, 500]
    states = list(outer_states([*limits, -1], [*limits, 1], a))
    exact = np.linalg.solve(np.block([[a, MATRIX[:2].T], [MATRIX[:2], np.zeros((2, 2))]]), [0, 0, 0, 0, *limits])
    assert states[-1].status == Status.CONVERGED and [each.nit for each in states[:-1]] == list(range(len(states) - 1))
    assert_allclose(states[-1].x, exact[:4], rtol=1e-6)
    assert_allclose(states[-1].y, [*exact[4:], 0], rtol=1e-4)
    assert states[-1].dual.fun == pytest.approx(states[-1].fun, rel=1e-10)  # no duality gap


def test_the_sizes_of_linear_constraints_are_near_those_of_their_terms():
    x, limits = np.array([1.0, 2, 3, 4]), Linear(*np.zeros((3, 3)), ((3,),))
    nearby = scaling.at_offsets(limits.values, Region(), x, np.True_)
    parts = Parts(np.float64(0), x, None, limits.values(x))
    sizes = scaling.Scaling.blank(x, np.zeros(3)).after(limits, x, parts, nearby, np.True_)
    shares = sizes.terms / (abs(MATRIX) @ x)
    assert (shares > 1 / 4).all() and (shares <= 1).all()


def test_the_lagrangian_is_that_of_powell_hestenes_and_rockafellar():
    c, y, rho = np.array([2.0, 0.5, -3]), np.array([0.3, 2, 0.4]), np.array([5.0, 1, 2])
    function = Lagrangian(y, rho, np.full(3, -np.inf), np.ones(3), True)
    textbook = np.sum((np.maximum(y + rho * (c - 1), 0) ** 2 - y**2) / (2 * rho))
    assert function.value(np.float64(7), c) == pytest.approx(7 + textbook)
    assert_allclose(function.errors(c)[1], np.maximum(y + rho * (c - 1), 0))
