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
        ("y ~ x / z", 6, r"in I\(\)"),
        ("y ~ `x", 4, "not closed"),
        ("y ~ x$z", 5, "backticks"),
        ("y ~ .", 4, "Name each column"),
        ("y ~ x - offset(z)", 8, "cannot be removed"),
        ("y ~ x:offset(z)", 5, "offset"),
        ("y ~ cut(x, 3)", 4, "breaks themselves"),
        ("y ~ ns(x, knots = 1)", 4, "Boundary.knots"),
        ("y ~ log(x, 2)", 4, "Too many"),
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
    ],
    ids=["nesting", "signs", "long sum", "crossing", "length"],
)
def test_limits_refuse_without_doing_the_work(formula):
    with pytest.raises(SmrError, match=r"limit|Nested"):
        parse_formula(formula)


def test_limits_sit_above_real_use():
    formula = parse_formula("y ~ " + " + ".join(f"gene_{n}" for n in range(900)) + " + I(" + "+".join("q" * 60) + ")")
    assert len(formula.terms) == 901


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"yx~+-*:^(),=01`'! ", "I(", "c(", "cut(", "offset(", "poly(", "%in%", "site()"])))
def test_any_text_parses_or_gives_a_plain_error(tokens):
    with contextlib.suppress(SmrError):
        formula = parse_formula("y ~ " + "".join(tokens))
        assert formula.intercept or formula.terms
    with contextlib.suppress(SmrError):
        parse_expression("".join(tokens))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "poison"}, "Choose from"),
        ({"family": "poisson", "link": "logit"}, "takes the links"),
        ({"family": "negative-binomial"}, "--theta"),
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
