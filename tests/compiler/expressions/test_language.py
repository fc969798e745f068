import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright import DiagramError
from loopwright.blocks.values import vector
from loopwright.compiler.expressions import printing
from loopwright.compiler.expressions.evaluation import RESULT, evaluate, parse
from loopwright.compiler.expressions.vocabulary import FUNCTIONS
from loopwright.compiler.tracing.capture import capture

VALUES = {"a": 3.0, "v": np.array([1.0, -2.0, 4.0]), "M": np.array([[1.0, 2.0], [3.0, 4.0]]), "lambda": 2.0, "µ": 5.0}

MEANINGS = {
    "-a^2": -9,
    "2^3^2": 512,
    "2**-1 + 007 + .5e1": 12.5,
    "-7 % a + -7 // 2": -2,
    "lambda*µ  # any word is a name": 10,
    "(a > 1) + (a > 2)": 2,
    "-(a > 1)": -1,
    "1 < a < 2": 0,
    "not a or a == 3 and true": 1,
    "v if v > 0 else 0": [1, 0, 4],
    "v[-1] + v[0] + a[0]": 8,
    "v[::-1][1:]": [-2, 1],
    "v[[2, 0]]": [4, 1],
    "v[a - 1]": 4,
    "[a, v[:2], 0]": [3, 1, -2, 0],
    "M @ [1, a]": [7, 15],
    "M[1, 0] + M[0][1] + M[:, 1]": [7, 9],
    "([[a, 1], [0, 2]] @ transpose(M))[0]": [5, 13],
    "solve(M, [5, 11])": [1, 2],
    "diag(v) @ ones(3) + zeros(3) + eye(3)[0]": [2, -2, 4],
    "[min(v), max(v), sum(v), prod(v), mean(v), len(v), norm(v[:1]), any(v < -5), all(v)]": [
        -2,
        4,
        3,
        -8,
        1,
        3,
        1,
        0,
        1,
    ],
    "min(v, a, 2) + clip(v, -1, 1)": [2, -3, 3],
    "polyval([2, 0, 1], v)": [3, 9, 33],
    "interp(v, [0, 2], [10, 20])": [15, 10, 20],
    "lookup([5, 6, 7], search([0, 1, 3], a) - 2)": 6,
    "linspace(1, a, 3)": [1, 2, 3],
    "[round(a/2), round(2.5), atan2(a, a), erf(a), log10(1000), cbrt(-8)]": [2, 2, math.pi / 4, math.erf(3), 3, -2],
    "[a/0, sqrt(-a), isnan(0/0*a)]": [math.inf, math.nan, 1],
    " + ".join(["a"] * 500): 1500,
}


@pytest.mark.parametrize(("text", "expected"), MEANINGS.items(), ids=lambda value: str(value)[:30])
def test_an_expression_means_the_same_in_numbers_and_traced(text, expected):
    np.testing.assert_allclose(evaluate(text, VALUES), expected, rtol=1e-14)
    trace = capture(lambda x: vector(parse(text)(VALUES | {"a": x[0], "v": x[1:]})[RESULT]), 4)
    np.testing.assert_allclose(trace.interpret(np.array([3.0, 1, -2, 4])), np.ravel(expected), rtol=1e-14)


@pytest.mark.parametrize(("u", "expected"), [(2.0, [2, 0, 9]), (-2.0, [0, 7, 0]), (1.0, [0, 9, 0])])
def test_statements_branch_and_assign_entries(u, expected):
    equations = parse("""
        y = zeros(3); low, high = -1, 1
        if u > high:
            y[0] = u
        elif u < low:
            y[1] -= 2
        y[u] += 9
    """)
    assert equations.reads == ("u",)
    assert equations({"u": np.float64(u)})["y"].tolist() == expected
    assert capture(lambda x: equations({"u": x[0]})["y"], 1).interpret(np.array([u])).tolist() == expected


@pytest.mark.parametrize(("i", "expected"), [(1.0, [6, 0, 6]), (2.0, [0, np.nan, 0]), (0.5, [np.nan, np.nan, 0])])
def test_an_index_that_is_a_signal_may_leave_its_range(i, expected):
    equations = parse("v = [5, 6]; w = [0, 0]; w[i] = 6; [v[i] if i < 2 else 0, 0*v[i], w[1]]")
    np.testing.assert_array_equal(equations({"i": np.float64(i)})[RESULT], expected)
    np.testing.assert_array_equal(capture(lambda x: equations({"i": x[0]})[RESULT], 1).interpret([i]), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "has no meaning"),
        ("a.__class__", "has no meaning"),
        ("np.exp(a)", "Write exp(x)"),
        ("eval(a)", "no function 'eval'"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("[x for x in v]", "syntax is wrong"),
        ("lambda: 1", "a line is name = expression"),
        ("(a := 1)", "not part of the language"),
        ("a << 1", "not part of the language"),
        ("sin(*v)", "not part of the language"),
        ("sin(a, a)", "takes 1 argument, not 2"),
        ("2(a)", "operator is missing"),
        ("2a", "missing operator"),
        ("1,5", "decimal point"),
        ("b = 1", "single expression"),
        ("", "empty"),
        ("aa", "Did you mean 'a'"),
        ("v + [1, 2]", "3 values and 2 values do not match"),
        ("v[3]", "no entry 3 among 3 values"),
        ("v[0.5]", "no entry 0.5"),
        ("M @ v", "a 2x2 matrix cannot multiply 3 values"),
        ("if a:\n    b = 1\nb", "in line 3, 'b': b is assigned only under a condition"),
        ("zeros(1e9)", "past the limit"),
        ("ones(1000, 1000) @ ones(1000, 1000)", "the limit"),
        ("ones(1e5, 1)*ones(1e5)", "past the limit"),
        ("polyval(ones(1e6), 2)", "the limit"),
        ("-" * 150 + "1", "nested more than 100"),
        ("-" * 100_000 + "1", "too deeply nested"),
        ("(" * 1000 + "1" + ")" * 1000, "too many nested"),
        ("1" * 1_000_001, "the limit is 1,000,000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_gives_the_cause(text, message):
    with pytest.raises(DiagramError, match=re.escape(message)):
        evaluate(text, VALUES)


def test_a_huge_power_is_a_float_not_a_long_computation():
    assert evaluate("9^9^9^9", {}) == math.inf


WORDS = [*"()[],:+-*/%@^<>='; \n.", "if", "else", "not", "and", "==", "**", "0", "1", "2.5", "1e400", *VALUES]
TREES = st.recursive(
    st.sampled_from(["a", "v", "M", "0", "1", "2", "-1", "0.5", "inf", "nan", "[]"]),
    lambda part: st.one_of(
        st.builds("({} {} {})".format, part, st.sampled_from([*"+-*/%@^<,", "//", "and", "=="]), part),
        st.builds("{}[{}]".format, part, part),
        st.builds("{}[{}:{}:{}]".format, part, part, part, part),
        st.builds("[[{}], [{}]]".format, part, part),
        st.builds("({} if {} else {})".format, part, part, part),
        st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), st.lists(part, max_size=3).map(", ".join)),
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(WORDS), max_size=10).map(" ".join), TREES))
def test_any_text_gives_numbers_or_a_refusal(text):
    with contextlib.suppress(DiagramError):
        assert np.ndim(evaluate(text, VALUES)) <= 2


SCALARS = st.recursive(
    st.sampled_from(["a", "b", "2", "-3", "0.1"]),
    lambda part: st.one_of(
        st.builds("({}) {} ({})".format, part, st.sampled_from([*"+-*/^<%", ">=", "and", "or", "!="]), part),
        st.builds("{}({})".format, st.sampled_from(["-", "not ", "abs", "floor", "round"]), part),
        st.builds("({}) if ({}) else ({})".format, part, part, part),
    ),
    max_leaves=10,
)


@settings(max_examples=150)
@given(SCALARS)
def test_a_printed_trace_does_the_same_arithmetic(text):
    def traced(source):
        return capture(lambda x: vector(parse(source)({"a": x[0], "b": x[1]})[RESULT]), 2)

    trace = traced(text)
    lines, results = printing.write(trace, ["a", "b"], {}, ["a", "b"])
    again = traced("\n".join(lines + results))
    for point in np.array([[0.3, -1.7], [2.0, 0.0], [-1.1, 3.0]]):
        np.testing.assert_array_equal(again.interpret(point), trace.interpret(point))
