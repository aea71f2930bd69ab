import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nvsde.emit.paste import runtime_names
from nvsde.program.graph import Graph, LoopLevel, override
from nvsde.program.operations import OPERATIONS, Kind
from nvsde.program.schedule import Branch, frontier, schedule, usual_cost
from nvsde.program.tangent import tangents
from nvsde.program.tangent_rules import NoDerivative, flat, never_read, refused
from nvsde.program.traversal import reachable, substitute
from nvsde.program.values import Numbers
from scipy import special

NUMPY = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "power")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asinh", "acosh", "atanh")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "lt": np.less, "eq": np.equal, "select": np.where},
    **{"at_least": max, "larger": max, "at_most": min, "smaller": min},
    **{"erf": special.erf, "erfc": special.erfc},
    **{"normal_cdf": special.ndtr, "normal_quantile": special.ndtri},
    "normal_tail_quantile": lambda log_tail: -special.ndtri_exp(log_tail),
}
# Those with a value of their own, or a list, are tested through compiled models.
PLAIN = [
    name
    for name, each in OPERATIONS.items()
    if {*each.takes, each.gives} == {Kind.REAL}
    and each.tangent not in (flat, refused, never_read)
    and "{value}" not in each.form.text
]


def evaluated(root, inputs):
    values = dict(inputs)
    for node in reachable([root]):
        args = [values[arg] for arg in node.args]
        if node.op == "series":
            values[node] = np.polyval(node.value.entries, *args)
        elif node not in values:
            values[node] = node.value if node.op == "constant" else NUMPY[node.op](*args)
    return values[root]


@pytest.fixture
def graph():
    return Graph()


@pytest.fixture
def x(graph):
    return graph.input("x", LoopLevel.STATE)


@pytest.fixture
def p(graph):
    return graph.input("p", LoopLevel.PARAMETER)


def test_equal_expressions_are_one_node(x, p):
    assert (x * p).under("exp") is (x * p).under("exp")
    assert x + 1 is not x + 2


def test_constants_fold_and_identities_vanish(graph, x):
    assert (graph.lift(2) * 3 + 1).is_constant(7)
    assert x * 1 + 0 is x and (x * 0).is_constant(0) and (x < 1).pick(x, x) is x


def test_an_argument_of_the_wrong_type_or_an_unknown_operation_is_an_error(x):
    with pytest.raises(TypeError, match="add takes"):
        x + (x < 1)
    with pytest.raises(KeyError):
        x.under("gudermann")


def test_slow_terms_are_summed_first_and_hoisted(graph, x, p):
    total = graph.total([x, p * p, 2])
    assert frontier([total], (LoopLevel.PARAMETER,)) == [2 + p * p]


def test_substitution_rebuilds_what_depends_on_a_node(graph, x, p):
    [moved] = substitute([x * x + p], {x: graph.lift(3)})
    assert moved is 9 + p


def test_every_function_that_is_printed_exists_in_the_runtime():
    called = {each.form.text.partition("(")[0] for each in OPERATIONS.values()}
    assert {name for name in called if name.isidentifier()} - runtime_names() == {"abs"}


@pytest.mark.parametrize("name", PLAIN)
def test_each_derivative_rule_matches_differences(graph, name):
    inputs = [graph.input("", LoopLevel.STATE) for _ in OPERATIONS[name].takes]
    point = np.array([{"acosh": 1.7, "normal_tail_quantile": -3}.get(name, 0.3), 0.8])[
        : len(inputs)
    ]
    for z, nudge in zip(inputs, 1e-6 * np.eye(len(inputs)), strict=True):
        [tangent] = tangents([graph.apply(name, *inputs)], {z: graph.lift(1)})
        expected = (NUMPY[name](*point + nudge) - NUMPY[name](*point - nudge)) / 2e-6
        found = evaluated(tangent, dict(zip(inputs, point, strict=True)))
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_a_series_differentiates_term_by_term(graph, x):
    [tangent] = tangents([x.under("series", Numbers("cubic", (4, 3, 2, 1)))], {x: graph.lift(1)})
    assert evaluated(tangent, {x: 2.0}) == 12 * 4 + 6 * 2 + 2


def test_a_missing_rule_is_an_error_only_for_what_reaches_it(graph, x, p):
    root = p.under("tgamma") * x
    assert tangents([root], {x: graph.lift(1)}) == [p.under("tgamma")]
    with pytest.raises(NoDerivative, match="tgamma"):
        tangents([root], {p: graph.lift(1)})


def test_a_rare_branch_holds_only_what_nothing_else_needs(x, p):
    shared, costly = x * p, (x * p).under("exp")
    root = override(x < 0, {0: costly}, {0: shared})[0]
    *before, branch = schedule([root], [x, p]).statements
    assert isinstance(branch, Branch) and branch.rare.statements == [costly] and shared in before
    assert usual_cost([root]) == 3


@given(st.lists(st.tuples(st.booleans(), *[st.integers(0, 99)] * 3), min_size=1, max_size=30))
def test_a_schedule_computes_each_argument_before_its_use(recipe):
    graph = Graph()
    nodes = [graph.input(name, LoopLevel.STATE) for name in "xy"]
    for rare, *picks in recipe:
        a, b, c = (nodes[k % len(nodes)] for k in picks)
        nodes.append(override(a < b, {0: c.under("sin")}, {0: b})[0] if rare else a * b + c)

    def check(plan, known):
        for statement in plan.statements:
            if isinstance(statement, Branch):
                assert {statement.condition, *statement.usual} <= known
                check(statement.rare, set(known))
                known.update(statement.members)
            else:
                assert set(statement.args) <= known and statement not in known
                known.add(statement)
        assert set(plan.results) <= known

    check(schedule(nodes[-3:], nodes[:2]), set(nodes[:2]))
