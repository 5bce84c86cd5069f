import pytest

from smr_common.formula.parser import parse_formula
from smr_common.formula.traits import is_tailored, revision_of


def variable(text):
    return parse_formula(f"y ~ {text}").variables[0]


@pytest.mark.parametrize("text", ["x", "log(x/z)", "I(x * z - w)", "relevel(factor(k), 'a')", "site()"])
def test_smooth_functions_of_columns_are_not_tailored(text):
    assert not is_tailored(variable(text))


@pytest.mark.parametrize(
    "text",
    ["I(x > z)", "log(x + 1)", "abs(x)", "I(x %% z)", "cut(x, c(0, 1, 2))", "factor(k, levels = 'a')", "I(!x)"],
)
def test_a_jump_a_kink_or_a_value_of_the_analysts_is_tailored(text):
    assert is_tailored(variable(text))


def test_a_survival_response_needs_the_second_revision():
    formula = parse_formula("Surv(t, e) ~ cut(log(x), c(0, 1, 2))")
    assert [*map(revision_of, formula.expressions())] == [2, 1]
