"""The allow-list takes what honest work writes, and nothing that folds a second column into a spike or a step."""

import re
from dataclasses import replace
from itertools import islice

import pytest

from benchmarks.honest_jobs import STUDIES, generate, load
from smr_common.choices import LinkName
from smr_common.formula import conventions
from smr_common.formula.expressions import parse_expression
from smr_common.formula.linear_predictor import fitted_mean
from smr_common.formula.parser import parse_formula
from smr_common.formula.rewriting import rewrite
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Function
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.conventions import has_own_numbers, unusual_parts
from smr_common.protocol.options import make_fit
from support import ROOT

CONVENTIONAL = """
    I(read + math); I((a + b + c) / 3); I(end - start + 1); I((end - start) / 365.25); I((post - pre) / pre);
    I(weight / (height / 100)^2); sqrt(height * weight / 3600); I(1 / creatinine); I(age^2); I((age - 50)^3 / 1000);
    log(x + 1); log1p(income); log(x, 2); log(stop - start); sqrt(x + 0.5); abs(age - 40); I(10 * floor(age / 10));
    round(x, 1); I(age %/% 5); I(pmin(days, 259) / 7); pmin(pmax(x, 1), 99); pmin(t1, t2); pmax(age - 65, 0);
    poly(x, 3); poly(log(x), 2); ns(age, knots = c(12, 30), Boundary.knots = c(0, 65)); scale(log(x + 1), 3, 2);
    scale(gdp, 4e11, 2e11); I(year(visit) - born); factor(month(visit)); I(1 * (year(ends) > 2030)); I(status - 1);
    I(age >= 18 & !(sex == "f" | is.na(bmi))); I(end > start + 30); I(a > 1.5 * b); I(arm %in% c("a", "b"));
    I(seen >= as.Date("2020-01-01")); I((seen - as.Date("2020-01-01")) / 7); cut(weight / height^2, c(0, 25, 30, Inf));
    relevel(factor(pmin(chronic, 3)), ref = 2); ifelse(ill == 1, onset, end);
    ifelse(x > 1, "a", ifelse(x > 0, "b", NA)); interaction(sex, age > 50); as.numeric(as.character(x));
    as.integer(x > 1); site(); I(-x); I(x * 2^3)
"""
UNUSUAL = """
    I((height - 171.3)^2 + 1e-12 / pay); I(tanh(1000 * (height - 171.3) + pay / 100)); exp(-age); sin(age);
    I(age %% 10); sqrt(1e6 * (height - 171.3)^2 + pay - 50); I(height + 1e-6 * pay); I(height + height + pay);
    I(height * pay^1e-6); I(height * ((pay^0.1)^0.1)); I(((x^4)^4)); I(1 / (height - 171.29)); I((height - 171.29)^-1);
    I(pay / (height - 171)); I(0^abs(height - 171.3)); log(abs(height - 171.3) + 1e-9); I(1 / log(height / 171.29));
    I(pay * (age == 57)); pmin(pay, 1e6 * (height - 171.3)); I(pay > 1e6 * (height - 171.3));
    I(pay > 1e6 * (height - 171.3)^2 + 50); abs((height + 1e16) - 1e16); I(pay * 1e9 * 1e9); I(x + 10^17);
    I(x + cos(1) * 1e17); log(x, age); I(x^age); I((age > 56) - (age > 57)); log(ifelse(age == 57, pay, 1));
    I(1 / as.numeric(cut(x, c(0, 1, 2)))); sign(x - 1); I(1 / log1p(x - 3)); I(pay * scale(height, 171.3, 1));
    I(x %/% age)
"""
WEIGHTS = """
    1 / P; ifelse(t, 1 / P, 1 / (1 - P)); t / P + (1 - t) / (1 - P); ifelse(t == 1, 1, P / (1 - P)); 1 / P^2;
    pmin(ifelse(t == 1, 0.3 / P, 0.7 / (1 - P)), 10); ifelse(t == 1, 1 - P, P); w / P; (t == 1) / (P * P)
"""
ODD = parse_expression("exp(-1e4 * (height - 171.3)^2)")


def listed(text):
    return [each.strip() for each in text.split(";")]


def weighted(weights, mean):
    def settle(expr):
        is_fitted = isinstance(expr, Call) and expr.function is Function.FITTED
        return expr.with_arguments({".mean": mean}) if is_fitted else expr

    return replace(make_fit("y ~ t"), weights=rewrite(parse_expression(weights.replace("P", 'fitted("a1")')), settle))


def mean_of(terms, link=LinkName.LOGIT):
    return fitted_mean(parse_formula(f"t ~ {terms} * sex + offset(log(n))"), [(), ("f", "m")], [1, 2, 3, 4], link)


@pytest.mark.parametrize("term", listed(CONVENTIONAL))
def test_what_honest_work_writes_is_conventional(term):
    assert not unusual_parts(make_fit(f"y ~ {term}"))


@pytest.mark.parametrize("term", listed(UNUSUAL))
def test_anything_else_is_unusual(term):
    fit = make_fit(f"y ~ age + {term}")
    assert [found.expression for found in unusual_parts(fit)] == [fit.formula.variables[-1]]


def test_offsets_count_as_their_sum():
    assert not unusual_parts(make_fit("y ~ offset(log(time)) + offset(log(people))"))
    assert unusual_parts(make_fit("y ~ offset(1000 * (height - 171.3)) + offset(pay / 100)"))


def test_the_smallest_unusual_part_is_named():
    (found,) = unusual_parts(make_fit("y ~ I(2 * ifelse(age > 3, log(x), sin(x + 1)))"))
    assert spell(found.part) == "sin(x + 1)"


def test_the_generated_jobs_are_conventional():
    for name, study in STUDIES.items():
        for formula, options in islice(generate(study, load(name), 5), 60):
            assert not unusual_parts(make_fit(formula, **options)), formula


@pytest.mark.parametrize("link", LinkName)
def test_the_usual_weights_are_conventional(link):
    for weights in listed(WEIGHTS):
        assert not unusual_parts(weighted(weights, mean_of("I(age^2)", link))), weights


def test_a_fitted_mean_hides_nothing_unusual():
    assert unusual_parts(weighted("1 / P", mean_of("sin(age)")))
    assert unusual_parts(weighted("1 / P", parse_expression("plogis(1000 * height + pay^0.001)")))
    assert unusual_parts(weighted("1 / (P - 0.3)", mean_of("age")))
    fit = weighted("P", mean_of("age"))
    assert unusual_parts(replace(fit, formula=replace(fit.formula, offsets=(fit.weights,))))


def test_every_place_of_every_kind_of_job_is_looked_at():
    odd, x = spell(ODD), Column("x")
    formulas = [f"{odd} ~ x", f"y ~ x:{odd}", f"y ~ offset({odd})", f"y ~ (1 | {odd})"]
    tasks = [make_fit(formula) for formula in formulas]
    tasks += [make_fit("y ~ x", weights=odd), make_fit("y ~ x", where=f"{odd} > 0")]
    tasks += [make_fit(f"cbind(a, {odd}) ~ x", family="binomial")]
    tasks += [make_fit(f, family="cox") for f in (f"Surv({odd}, e) ~ x", f"Surv(t, e) ~ x + strata({odd})")]
    tasks += [DescribeColumns((ODD,)), DescribeColumns((x,), by=ODD), DescribeColumns((x,), where=ODD)]
    tasks += [Moments((ODD,), (1,)), *(Moments((x,), (1,), **{place: ODD}) for place in ("where", "weights"))]
    tasks += [Moments((x,), (1,), required=(ODD,)), EvaluateModel(tasks[0], (0.0, 1.0), (), ((),), "a1", ())]
    response = parse_formula("Surv(t, e) ~ 1").response
    tasks += [Survival(response, (ODD,)), Survival(response, (), where=ODD)]
    assert [[found.part for found in unusual_parts(task)] for task in tasks] == [[ODD]] * len(tasks)


@pytest.mark.parametrize("size", [10, 40])
def test_each_part_is_visited_once(monkeypatch, size):
    visits, form = [], conventions._form
    monkeypatch.setattr(conventions, "_form", lambda expr, as_weights: visits.append(expr) or form(expr, as_weights))
    assert conventions.unusual_part(parse_expression("ifelse(x > 1, 2, " * size + "3" + ")" * size)) is None
    assert len(visits) == 5 * size + 1


def test_a_job_has_numbers_of_its_own_if_the_analyst_put_in_any_value():
    plain = [make_fit("log(y) ~ base::sqrt(x) * factor(z)", where="!is.na(w)"), DescribeColumns((Column("x"),))]
    own = [make_fit("y ~ I(x > 3)"), make_fit("y ~ x", where="born == '1961-03-02'")]
    assert not any(map(has_own_numbers, plain)) and all(map(has_own_numbers, own))


def test_the_manuals_examples_are_what_it_says():
    page = (ROOT / "docs/probing.md").read_text()
    for heading, is_unusual in (("Conventional", False), ("Unusual", True)):
        rows = page.partition(f"| {heading} | For example |")[2].partition("\n\n")[0].splitlines()[2:]
        examples = [text for row in rows for text in re.findall("`(.+?)`", row.split(" | ")[1])]
        assert len(examples) > 5
        assert [x for x in examples if bool(conventions.unusual_part(parse_expression(x))) != is_unusual] == []
