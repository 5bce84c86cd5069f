import numpy as np
import pytest

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.parser import parse_formula
from smr_common.formula.spelling import spell, spell_formula
from smr_common.formula.values import Numbers

COLUMNS = {"a": Numbers(np.array([0.0, 1])), "b": Numbers(np.array([5.0, 7])), "dead": Numbers(np.array([2.0, 1]))}


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("Surv(b, dead)", [[5, 7], [2, 1]]),
        ("Surv(event = dead == 2, time = b)", [[5, 7], [1, 0]]),
        ("Surv(a, b, dead, type = 'counting')", [[0, 1], [5, 7], [2, 1]]),
        ("Surv(event = dead, time2 = b, a)", [[0, 1], [5, 7], [2, 1]]),
    ],
)
def test_surv_gives_its_times_and_then_the_event(response, expected):
    values, _ = Evaluator(COLUMNS.__getitem__, 2, COLUMNS["a"]).evaluate(parse_formula(f"{response} ~ 0").response)
    assert values.kind is ColumnKind.NUMBER
    assert values.data.tolist() == expected


def test_strata_and_random_intercepts_stand_apart_from_the_terms():
    formula = parse_formula("Surv(t, e) ~ strata(a, b > 1) + x + (1|g) + strata(a) + (1 | site())")
    assert [*map(spell, formula.strata)] == ["a", "b > 1"]
    assert [*map(spell, formula.groups)] == ["g", "site()"]
    assert [*map(spell, formula.variables)] == ["x"]
    assert spell_formula(formula) == "Surv(t, e) ~ x + strata(a, b > 1) + (1 | g) + (1 | site())"
    assert parse_formula(spell_formula(formula)) == formula


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ Surv(t, e)", "whole response"),
        ("log(Surv(t, e)) ~ x", "whole response"),
        ("Surv(t) ~ x", r"Surv\(time, event\)"),
        ("Surv(a, b, type = 'interval2') ~ x", "right censoring"),
        ("y ~ strata(g)", "needs a Surv"),
        ("Surv(t, e) ~ x * strata(g)", "interaction"),
        ("Surv(t, e) ~ x - strata(g)", "removed"),
        ("y ~ (1 + x | g)", "Random slopes"),
        ("y ~ (x | g)", "Random slopes"),
        ("y ~ (1 | a/b)", "Nested random"),
        ("y ~ (1 | 2)", "Expected a column"),
        ("y ~ x:(1 | g)", "interaction"),
    ],
)
def test_what_is_not_supported_is_named(formula, words):
    with pytest.raises(SmrError, match=words):
        parse_formula(formula)
