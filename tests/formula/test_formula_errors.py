import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.formula.parser import parse_formula
from smr_common.protocol.options import make_fit


@pytest.mark.parametrize(
    ("formula", "place", "words"),
    [
        ("y ~ x + * z", 8, "Expected a column"),
        ("y ~ x +", 7, "Expected a column"),
        ("y ~ (x + z", 10, r"Expected `\)`"),
        ("y x", 2, "Expected `~`"),
        ("~ x", 0, "Expected a response"),
        ("y ~ lg(x)", 4, r"did you mean log\(\)"),
        ("y ~ x^2", 5, r"I\(x\^2\)"),
        ("y ~ x / 10", 6, r"in I\(\)"),
        ("y ~ a + x > 1", 10, r"in I\(\)"),
        ("y ~ x + a %in% c(1, 2)", 10, r"in I\(\)"),
        ("y ~ x + !a + b", 8, "all that follows"),
        ("y ~ ordered(k)", 4, r"factor\(x, levels"),
        ("y ~ factor(k, ordered = TRUE)", 4, r"factor\(x, levels"),
        ("y ~ rms::rcs(x, 4)", 4, r"ns\(x, df"),
        ("y ~ evil::log(x)", 4, "Unknown package"),
        ("y ~ I(x/max(x))", 8, "No minimum or maximum"),
        ("y ~ I(x == NA)", 8, r"is.na\(\)"),
        ("y ~ relevel(a, lo)", 4, '"lo" in quotes'),
        ("y ~ factor(k, 1:3, c('a', 'b'))", 4, "as many labels"),
        ("y ~ factor(k, 1:1e9)", 4, "within 1,000"),
        ("y ~ scale(x, .center = 1)", 13, "Unexpected argument"),
        ("y ~ `x", 4, "not closed"),
        ("y ~ x$z", 5, "backticks"),
        ("y ~ .", 4, "Name each column"),
        ("y ~ x - offset(z)", 8, "cannot be removed"),
        ("y ~ x:offset(z)", 5, "offset"),
        ("y ~ cut(x, 3)", 4, "breaks themselves"),
        ("y ~ ns(x, knots = 1, Boundary.knots = c(2, 3))", 4, "Boundary.knots"),
        ("y ~ log(x, 2, 3)", 4, "Too many"),
        ("y ~ I(1 < x < 2)", 12, "Join comparisons"),
        ("y ~ system('ls')", 4, "Unknown function"),
        ("y ~ __import__('os')", 4, "Unexpected character"),
    ],
)
def test_a_syntax_error_points_at_its_place(formula, place, words):
    with pytest.raises(SmrError, match=words) as caught:
        parse_formula(formula)
    assert caught.value.message.splitlines()[-2:] == [f"  {formula}", "  " + " " * place + "^"]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * 5_000 + "x" + ")" * 5_000,
        "y ~ I(" + "-" * 5_000 + "x)",
        "y ~ I(" + "+".join("x" * 5_000) + ")",
        "y ~ " + "*".join(f"x{n}" for n in range(40)),
        "y ~ " + "x + " * 6_000 + "x",
        "y ~ " + "+".join(["((a+b+c+d+e+f+g+h+i)^9)^99"] * 500),
        "y ~ (a+b+c+d+e+f+g+h+i)^9" + ":(a+b+c+d+e+f+g+h+i)" * 900,
        "y ~ factor(x, " + "c(" * 90 + "1:999" + ")" * 91,
    ],
    ids=["nesting", "signs", "long sum", "crossing", "length", "powers", "interactions", "lists"],
)
def test_limits_refuse_without_doing_the_work(formula):
    with pytest.raises(SmrError, match=r"limit|Nested"):
        parse_formula(formula)


def test_a_power_of_all_crossings_adds_nothing():
    assert {*parse_formula("y ~ ((a+b+c+d+e+f+g+h+i)^9)^99").terms} == {*parse_formula("y ~ a*b*c*d*e*f*g*h*i").terms}


def test_limits_sit_above_real_use():
    formula = parse_formula("y ~ " + " + ".join(f"gene_{n}" for n in range(900)) + " + I(" + "+".join("q" * 60) + ")")
    assert len(formula.terms) == 901


TOKENS = [*"yx~+-*/:^(),=01`'!|>.T ", "I(", "c(", "cut(", "offset(", "poly(", "%in%", "site()", "stats::", "NA", "Inf"]
TOKENS += ["seq(", "ns(", "scale(", "pmin(", "factor(", "relevel(", "round(", "strata(", "x,", "2)"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(TOKENS)))
def test_any_text_parses_or_gives_a_plain_error(tokens):
    with contextlib.suppress(SmrError):
        formula = parse_formula("y ~ " + "".join(tokens), lambda: ["x", "z"])
        assert formula.intercept or formula.terms
    with contextlib.suppress(SmrError):
        parse_expression("".join(tokens))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "poison"}, "Choose from"),
        ({"family": "poisson", "link": "logit"}, "takes the links"),
        ({"family": "negative-binomial", "theta": -1}, "--theta"),
        ({"method": "midpoint"}, "need a grid"),
        ({"method": "mr", "rounds": 3}, "one round"),
        ({"method": "smr", "robust": "HC0"}, "smr-exact"),
        ({"level": 95}, "between 0 and 1"),
        ({"blocks": 10**9}, "limit"),
        ({"splits": 3}, "--partition"),
        ({"where": "x = 1"}, "=="),
        ({"famly": "poisson"}, "Unknown option"),
    ],
)
def test_a_wrong_option_says_what_to_give(options, words):
    with pytest.raises(SmrError, match=words):
        make_fit("y ~ x", **options)
