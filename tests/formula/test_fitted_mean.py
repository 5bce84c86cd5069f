import numpy as np
import pytest
import statsmodels.api as sm

from smr_common.choices import LinkName
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.linear_predictor import fitted_mean
from smr_common.formula.parser import parse_formula
from smr_common.formula.signatures import check_expression
from smr_common.formula.spelling import spell
from smr_common.protocol.options import make_fit
from support import column, fit_in_process, pooled, r_data
from tests.harness.in_process import NO_RULES, piece_of

DATA = r_data().dropna()
LINKS = sm.families.links


def evaluated(expr, frame):
    check_expression(expr)
    return Evaluator(piece_of(frame).columns().__getitem__, len(frame), None).evaluate(expr)


def mean_of(formula, **options):
    fit, result = make_fit(formula, **options), fit_in_process([DATA], formula, NO_RULES, **options)
    levels = [tuple(result["levels"].get(spell(variable), ())) for variable in fit.formula.variables]
    return fitted_mean(fit.formula, levels, np.nan_to_num(column(result, "estimate")).tolist(), fit.link)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ a * x * b + flag", "y ~ a * x * b + flag"),
        ("y ~ 0 + poly(x, 2):a + g:b", "y ~ 0 + x:a + I(x**2):a + g:b"),
        ("y ~ factor(k, labels = c('S', 'M', 'L')) + z + I(2 * z)", "y ~ C(k) + z"),
    ],
)
def test_the_expression_gives_the_fitted_values(ours, theirs):
    expected = sm.OLS.from_formula(theirs, DATA).fit().fittedvalues
    assert evaluated(mean_of(ours), DATA)[0].data == pytest.approx(expected.to_numpy(), abs=1e-7)


def test_an_offset_counts():
    expected = pooled("count ~ x", DATA, sm.families.Poisson()).model
    expected = sm.GLM(expected.endog, expected.exog, sm.families.Poisson(), offset=np.log(DATA.z)).fit().fittedvalues
    found, _ = evaluated(mean_of("count ~ x + offset(log(z))", family="poisson"), DATA)
    assert found.data == pytest.approx(np.asarray(expected), rel=1e-5)


@pytest.mark.parametrize("link", LinkName)
def test_every_link_is_inverted(link):
    names = {"cloglog": "CLogLog", "loglog": "LogLog", "cauchit": "Cauchy", "inverse": "InversePower"}
    theirs = getattr(LINKS, names.get(link, link.title().replace("-", "")))()
    found, _ = evaluated(fitted_mean(parse_formula("y ~ z"), [()], [0.1, 0.2], link), DATA)
    assert found.data == pytest.approx(theirs.inverse(0.1 + 0.2 * DATA.z.to_numpy()))


def test_a_level_that_the_model_never_saw_is_undefined_and_not_dropped():
    _, undefined = evaluated(mean_of("y ~ a"), DATA.assign(a=np.where(DATA.x > 2, "new", DATA.a)))
    assert undefined.tolist() == (DATA.x > 2).tolist()


def test_a_wide_model_stays_within_the_limit_on_depth():
    formula = parse_formula("y ~ " + " + ".join(f"I(x + {n})" for n in range(300)))
    found, _ = evaluated(fitted_mean(formula, [()] * 300, [0.0] + [1.0] * 300, LinkName.IDENTITY), DATA)
    assert found.data == pytest.approx(300 * DATA.x.to_numpy() + sum(range(300)))
