"""The table of laws, against scipy.stats and against SymPy's own densities."""

import numpy as np
import nvsde
import pytest
import sympy as sp
import sympy.stats as st
from nvsde.evaluation.formulas import Formulas
from nvsde.model.laws import is_discrete, log_density, support
from nvsde.model.marks import drawn, with_marks
from scipy import stats

a, b, c, x, y = sp.symbols("a b c x y", real=True)
VALUES = {"a": 2.5, "b": 0.3, "c": 40.0}


def above(variable, low):
    return st.given(variable, variable > low)


def below(variable, high):
    return st.given(variable, variable < high)


def between(variable, low, high):
    return st.given(variable, (variable > low) & (variable < high))


def cut(whole, low, high):
    """A frozen law of SciPy's, truncated where neither tail is far out."""

    class Cut(stats.rv_continuous):
        def _pdf(self, y):
            return whole.pdf(y) / (whole.cdf(high) - whole.cdf(low))

        def _cdf(self, y):
            return (whole.cdf(y) - whole.cdf(low)) / (whole.cdf(high) - whole.cdf(low))

    return Cut(a=low, b=high)()


WHOLE = {
    "normal": (st.Normal("X", a, b), stats.norm(2.5, 0.3)),
    "lognormal": (st.LogNormal("X", b, a), stats.lognorm(2.5, scale=np.exp(0.3))),
    "exponential": (st.Exponential("X", a), stats.expon(scale=0.4)),
    "uniform": (st.Uniform("X", b, a), stats.uniform(0.3, 2.2)),
    "laplace": (st.Laplace("X", a, b), stats.laplace(2.5, 0.3)),
    "pareto": (st.Pareto("X", b, a), stats.pareto(2.5, scale=0.3)),
    "weibull": (st.Weibull("X", b, a), stats.weibull_min(2.5, scale=0.3)),
    "rayleigh": (st.Rayleigh("X", a), stats.rayleigh(scale=2.5)),
    "gamma": (st.Gamma("X", a, b), stats.gamma(2.5, scale=0.3)),
    "chi-squared": (st.ChiSquared("X", c), stats.chi2(40)),
    "beta": (st.Beta("X", a, b), stats.beta(2.5, 0.3)),
    "student": (st.StudentT("X", a), stats.t(2.5)),
    "cauchy": (st.Cauchy("X", a, b), stats.cauchy(2.5, 0.3)),
    "geometric": (st.Geometric("X", b), stats.geom(0.3)),
    "poisson": (st.Poisson("X", a), stats.poisson(2.5)),
    "binomial": (st.Binomial("X", c, b), stats.binom(40, 0.3)),
    "few trials": (st.Binomial("X", 7, b), stats.binom(7, 0.3)),
    "negative binomial": (st.NegativeBinomial("X", a, b), stats.nbinom(2.5, 0.3)),
    "bernoulli": (st.Bernoulli("X", b), stats.bernoulli(0.3)),
}
CUT = {
    "half normal": (above(st.Normal("X", 0, 1), 0), stats.halfnorm()),
    "far above": (above(st.Normal("X", a, b), c), stats.truncnorm(125, np.inf, 2.5, 0.3)),
    "far below": (below(st.Normal("X", c, b), a), stats.truncnorm(-np.inf, -125, 40, 0.3)),
    "between": (between(st.Normal("X", a, 1.5), -1, 2), stats.truncnorm(-7 / 3, -1 / 3, 2.5, 1.5)),
    "far between": (between(st.Normal("X", c, 1), 0, 1), stats.truncnorm(-40, -39, 40)),
    "lognormal below": (below(st.LogNormal("X", b, a), 3), cut(WHOLE["lognormal"][1], 0, 3)),
    "exponential above": (above(st.Exponential("X", a), 400), stats.expon(400, 0.4)),
    "exponential below": (below(st.Exponential("X", a), 1), stats.truncexpon(2.5, scale=0.4)),
    "cauchy between": (between(st.Cauchy("X", a, b), 0, 3), cut(WHOLE["cauchy"][1], 0, 3)),
    "rayleigh above": (above(st.Rayleigh("X", a), 1), cut(WHOLE["rayleigh"][1], 1, np.inf)),
    "weibull below": (below(st.Weibull("X", b, a), 0.25), cut(WHOLE["weibull"][1], 0, 0.25)),
    "pareto below": (below(st.Pareto("X", 1, a), 3), stats.truncpareto(2.5, 3)),
}
CASES = WHOLE | CUT


def on_numpy(e, known):
    with np.errstate(all="ignore"):
        return Formulas(VALUES, known)(e)


def scipy_log_density(law, points):
    with np.errstate(all="ignore"):
        return law.logpmf(points) if hasattr(law.dist, "pmf") else law.logpdf(points)


def points_of(law):
    return np.append(law.ppf([0.001, 0.2, 0.5, 0.9, 0.999]), [-3, -0.5, 0.45, 41])


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_and_the_support_are_scipys(name):
    variable, law = CASES[name]
    mark, points = with_marks(variable), points_of(law)
    found = on_numpy(log_density(mark, y), {y: points})
    np.testing.assert_allclose(found, scipy_log_density(law, points), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose([on_numpy(end, {}) for end in support(mark)], law.support())
    assert is_discrete(mark) == hasattr(law.dist, "pmf")


@pytest.mark.parametrize("name", WHOLE)
def test_the_parameters_mean_what_they_do_in_sympy(name):
    variable, law = WHOLE[name]
    point, numbers = sp.nsimplify(law.median()), {a: 2.5, b: 0.3, c: 40}
    distribution = variable.pspace.distribution
    density = getattr(distribution, "pmf", distribution.pdf)(point).subs(numbers)
    found = log_density(with_marks(variable), y).subs({**numbers, y: point})
    assert float(found) == pytest.approx(float(sp.log(density)), abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_draws_on_numpy_invert_the_distribution_function(name):
    variable, law = CASES[name]
    draws, u = drawn([with_marks(variable)]), (np.arange(200) + 0.4) / 200
    known = dict.fromkeys(draws.uniforms, u) | dict.fromkeys(draws.normals, stats.norm.ppf(u))
    [value] = draws.values.values()
    found = np.sort(on_numpy(value, known))
    assert (law.cdf(found) >= u - 0.002).all()
    assert (law.cdf(found - 1e-13 * abs(found) - 1e-300) <= u + 0.002).all()


def compiled_log_densities(variables, points, **params):
    """Each law's log-density at the points, as the new values of an event."""
    held = sp.symbols(f"v:{len(variables)}", real=True)
    floored = (sp.Max(log_density(with_marks(e), y), -1e300) for e in variables)
    event = nvsde.event(dict(zip(held, floored, strict=True)), at=[0.5])
    sde = nvsde.SDE.from_equations(dict.fromkeys([y, *held], 0), events=[event])
    x0 = np.column_stack([points, np.zeros((len(points), len(held)))])
    params = {p: params[p.name] for p in sde.parameters}
    found = nvsde.compile(sde).simulate(T=1, steps=2, paths=len(points), x0=x0, params=params)
    return np.where(found == -1e300, -np.inf, found)[:, 1:].T


@pytest.mark.slow
def test_compiled_log_densities_are_scipys():
    points = np.array([-3, 0.22, 0.45, 0.9, 1.5, 2, 2.4, 7, 12, 41, 401])
    found = compiled_log_densities([e for e, _ in CASES.values()], points, **VALUES)
    for (name, (_, law)), row in zip(CASES.items(), found, strict=True):
        expected = scipy_log_density(law, points)
        kept = (expected > -600) | (row == -np.inf)  # SciPy's may underflow
        np.testing.assert_allclose(row[kept], expected[kept], rtol=1e-9, atol=1e-9, err_msg=name)
