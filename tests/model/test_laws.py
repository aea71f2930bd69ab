"""The table of laws, against scipy.stats and against SymPy's own densities."""

import numpy as np
import nvsde
import pytest
import sympy as sp
import sympy.stats as st
from nvsde.evaluation.formulas import Formulas
from nvsde.model.laws import is_discrete, log_density, support
from nvsde.model.marks import drawn, truncated, with_marks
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
    density = (getattr(distribution, "pmf", None) or distribution.pdf)(point).subs(numbers)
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


EDGES = [
    (st.Poisson("X", x), 0, [0, 1], [0, -np.inf]),
    (st.Poisson("X", x), -1, [0, 1], [-np.inf, -np.inf]),
    (st.NegativeBinomial("X", a, x), 1, [0, 1], [0, -np.inf]),
    (st.Binomial("X", c, x), 0, [0, 1], [0, -np.inf]),
    (st.Binomial("X", c, x), 1, [39, 40, 41], [-np.inf, 0, -np.inf]),
    (st.Binomial("X", c, x), 1.5, [0, 40], [-np.inf, -np.inf]),
    (st.Binomial("X", x, b), 0, [0, 1], [0, -np.inf]),
    (st.Geometric("X", x), 1, [0, 1, 2], [-np.inf, 0, -np.inf]),
    (st.Normal("X", 0, x), 0, [0, 1], [-np.inf, -np.inf]),
    (st.Gamma("X", x, 1), 0, [0, 1], [-np.inf, -np.inf]),
]


@pytest.mark.parametrize(("variable", "state", "points", "expected"), EDGES)
def test_the_log_density_at_the_edges_of_the_parameters(variable, state, points, expected):
    known = {x: np.float64(state), y: np.array(points, float)}
    found = on_numpy(log_density(with_marks(variable), y), known)
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.slow
def test_compiled_log_densities_at_the_edges_of_the_parameters():
    points = np.array([0, 1, 2, 39, 40, 41.0])
    states = sp.symbols(f"s:{len(EDGES)}", real=True)
    marks = [with_marks(row[0]).xreplace({x: s}) for row, s in zip(EDGES, states, strict=True)]
    values = {s.name: row[1] for row, s in zip(EDGES, states, strict=True)}
    found = compiled_log_densities(marks, points, **VALUES, **values)
    for row, (*_, at, expected) in zip(found, EDGES, strict=True):
        np.testing.assert_allclose(row[np.searchsorted(points, at)], expected, atol=1e-13)


def test_large_counts_keep_their_digits():
    k, n, p, r = 10**7 + 3000, 3 * 10**7, sp.Rational(1, 3), 10**13
    q, lg = sp.Rational(10**7, r), sp.loggamma

    def log_trials(k, m, p):
        terms = [lg(sp.Float(j + 1, 50)) for j in (k + m, k, m)]
        return terms[0] - terms[1] - terms[2] + k * sp.log(p) + m * sp.log(1 - p)

    exact = {
        st.Poisson("X", 10**7): k * sp.log(10**7) - 10**7 - lg(sp.Float(k + 1, 50)),
        st.Binomial("X", n, p): log_trials(k, n - k, p),
        st.NegativeBinomial("X", r, 1 - q): log_trials(k, r - 1, q) + sp.log(1 - q),
    }
    [found] = compiled_log_densities(list(exact), [k]).T
    np.testing.assert_allclose(found, [float(e.evalf(50)) for e in exact.values()], atol=1e-9)


def test_a_binomial_of_few_trials_is_drawn_as_the_finite_law_of_its_chances():
    chances = st.Binomial("X", 4, b).pspace.distribution
    listed = st.FiniteRV("X", {k: chances.pmf(k) for k in range(5)}, check=False)
    first, second = (drawn([with_marks(e)]) for e in (st.Binomial("X", 4, b), listed))
    assert [*first.values.values()] == [*second.values.values()] and first[1:] == second[1:]


def test_both_bounds_may_be_symbols():
    mark = truncated(st.Normal("X", 0, 1), b, a)
    found = on_numpy(log_density(mark, y), {y: np.array([0, 1, 3.0])})
    np.testing.assert_allclose(found, stats.truncnorm(0.3, 2.5).logpdf([0, 1, 3]))
    with pytest.raises(nvsde.ModelError, match="cannot be truncated"):
        truncated(st.Poisson("X", 1), 0, 3)


def one_jump(sizes):
    """A model whose variables start at 0, and take these values at time 1/2."""
    held = sp.symbols(f"v:{len(sizes)}", real=True)
    event = nvsde.event(dict(zip(held, sizes, strict=True)), at=[0.5])
    equations = dict.fromkeys(held, 0)
    sde = nvsde.SDE.from_equations(equations, events=[event], x0=[0] * len(held))
    return sde, {p: VALUES[p.name] for p in sde.parameters}


def renamed(variable, name):
    mark = with_marks(variable)
    return mark.func(sp.core.symbol.Str(name), *mark.args[1:])


@pytest.mark.slow
@pytest.mark.parametrize("target", ["numba", "c"])
def test_compiled_draws_follow_their_laws(target):
    sde, params = one_jump([renamed(e, name) for name, (e, _) in CASES.items()])
    module = nvsde.compile(sde, **{"target": "c"} if target == "c" else {})
    found = module.simulate(T=1, steps=2, paths=20_000, seed=1, params=params)
    for sample, (name, (_, law)) in zip(found.T, CASES.items(), strict=True):
        points = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
        shares = (sample[:, None] <= points).mean(0)
        np.testing.assert_allclose(shares, law.cdf(points), atol=0.013, err_msg=name)  # 3.7 σ


def test_a_cell_divides_its_molecules_by_a_binomial():
    n = sp.Symbol("n", integer=True, nonnegative=True)
    division = nvsde.event({n: st.Binomial("kept", n, b)}, at=[0.3, 0.6])
    sde = nvsde.SDE.from_equations({n: 0}, events=[division], x0=10**6, params={b: 0.5})
    found = nvsde.compile(sde).simulate(T=1, steps=10, paths=5000, seed=1)[:, 0]
    assert stats.kstest(found, stats.binom(10**6, 0.25).cdf).pvalue > 0.01
    with pytest.raises(nvsde.DomainError, match="law"):
        nvsde.compile(sde).simulate(T=1, steps=10, paths=4, seed=1, params={b: 1.5})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "mean"),
    [
        (st.Gamma("X", a, b), a * b),
        (st.Poisson("X", a * b), a * b),
        (st.NegativeBinomial("X", a, 1 - b), a * b / (1 - b)),
        (
            above(st.Normal("X", b, 1), a),
            b + sp.sqrt(2 / sp.pi) * sp.exp(-((a - b) ** 2) / 2) / sp.erfc((a - b) / sp.sqrt(2)),
        ),
    ],
)
def test_derivatives_in_the_parameters_of_a_law(size, mean):
    sde = nvsde.SDE.from_equations({x: size * nvsde.poisson("dN", rate=1)}, x0=0)
    params = {a: 2.5, b: 0.3}
    found = nvsde.expectation(sde, x, T=1, tol=0.01, seed=1, params=params, wrt=[a, b])
    assert found.converged and found.value == pytest.approx(float(mean.subs(params)), abs=0.02)
    for p in params:
        slope, exact = found.gradient[p], float(mean.diff(p).subs(params))
        assert abs(slope.value - exact) < min(4 * slope.stderr + slope.bias, 0.2 * exact)


@pytest.mark.slow
@pytest.mark.parametrize("size", [st.Cauchy("X", 0, 1e-3), st.StudentT("X", 1) / 1000])
def test_a_mean_that_does_not_exist_is_not_converged(size):
    sde = nvsde.SDE.from_equations({x: size * nvsde.poisson("dN", rate=1)}, x0=0)
    with pytest.warns(Warning, match="may have no mean"):
        assert not nvsde.expectation(sde, x, T=1, tol=0.1, seed=1, budget=1e7).converged


@pytest.mark.slow
def test_a_bounded_payoff_of_cauchy_jumps_converges():
    sde = nvsde.SDE.from_equations({x: st.Cauchy("X", 0, 1) * nvsde.poisson("dN", rate=1)}, x0=0)
    found = nvsde.expectation(sde, sp.cos(x), T=1, tol=0.01, seed=1)
    assert found.converged and found.value == pytest.approx(np.exp(np.expm1(-1)), abs=0.02)


@pytest.mark.slow
def test_a_model_with_arrays_draws_each_entry_its_own_sizes():
    i, n = sp.Symbol("i", integer=True), 4000
    u, v, w = (sp.IndexedBase(name, shape=(n,)) for name in "uvw")
    sizes = {
        u[i]: st.Binomial("K", u[i], 0.3),
        v[i]: st.Gamma("G", 0.5, 2),
        w[i]: above(st.Normal("Z", 0, 1), 40),
    }
    fired = nvsde.event(sizes, when=w[i] < 1)
    sde = nvsde.SDE.from_equations({u[i]: 0, v[i]: 0, w[i]: 0 * nvsde.dt}, events=[fired])
    found = nvsde.simulate(sde, 1, 2, 1, seed=1, x0={u: 1e5, v: 0, w: 0}, save_at=[1], check=False)
    laws = [stats.binom(10**5, 0.3), stats.gamma(0.5, scale=2), stats.truncnorm(40, np.inf)]
    for name, law in zip("uvw", laws, strict=True):
        assert stats.kstest(found[name].values.ravel(), law.cdf).pvalue > 0.001
