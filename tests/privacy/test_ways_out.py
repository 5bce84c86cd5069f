"""Probes of every kind of job. Each reads one person's value with its rule off, and is stopped or counted with it on.

The analyst knows the person's height, or their age and district, and these are true of that person alone.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from describing import description, evaluation
from played import SiteUnderTest
from played_pool import PoolUnderTest
from probes import PAY, RULES_OFF, TARGET, Analyst, Stopped, staff
from smr_client.disclosure import holds
from smr_client.disclosure.expression_ledger import exposure
from smr_common.choices import LinkName
from smr_common.formula.linear_predictor import fitted_mean
from smr_common.formula.parser import parse_formula
from smr_common.formula.tree import Function, Text, call_of
from smr_common.kinds.describe.figures import Figures
from smr_common.kinds.evaluate.releases import read_sums
from smr_common.protocol.agreement import agree
from smr_common.protocol.likelihood_sums import CROSS_PRODUCTS, START
from smr_common.protocol.messages import Description, Notice, Plan, Query, Summary, Sums
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code, Hold, Refusal
from support import thirds

OFF = RULES_OFF | {"expressions": "any", "max_jobs_per_day": 1_000}
UNUSUAL, SINGLES_OUT, LONE_CELLS = map(Notice, (Hold.UNUSUAL_EXPRESSION, Hold.SINGLES_OUT, Hold.LONE_CELLS))
ROWS = staff(900)
SMALL = staff(400)


@pytest.fixture(params=["alone", "in a pool"])
def party(request, tmp_path_factory):
    def make(frame=ROWS, **policy):
        root = tmp_path_factory.mktemp("party")
        if request.param == "alone":
            site = SiteUnderTest(root, frame, **policy)
            site.sites = {"s": site}
            return site
        return PoolUnderTest(root, thirds(frame), **policy)

    return make


def exposed(party):
    return sum(exposure(site.state).people for site in party.sites.values())


def stop_of(probe, party):
    with pytest.raises(Stopped) as stopped:
        probe(Analyst(party))
    return stopped.value.args[0]


def asked(party, task, question, **options):
    """Return a job's description, and the sums that answer a question made from its plan."""
    described = party.describe(task, **options)
    if not isinstance(described, Description):
        raise Stopped(described)
    plan = agree(party.current.job.task, {"party": described}, 1) if isinstance(task, str) else None
    if not isinstance(sums := party.ask(party.current, 1, question(plan)), Sums):
        raise Stopped(sums)
    return described, sums


def deviance_of_a_spike(analyst):
    return 1e-12 * analyst.fit("I((height - 171.3)^2 + 1e-12 / pay) ~ 1", family="inverse-gaussian").response.deviance


def deviance_of_a_weighted_spike(analyst):
    spike = "I((height - 171.3)^2 + 1e-9) ~ 1"
    return 1e-9 * analyst.fit(spike, family="inverse-gaussian", weights="pay").response.deviance


def null_deviance_of_a_step(analyst):
    sums = analyst.fit("I(tanh(1000 * (height - 171.3) + pay / 100)) ~ 0 + age").response
    return 100 * np.arctanh(np.sqrt(sums.deviance + sums.weight * sums.mean**2 - (sums.weight - 1)))


@pytest.mark.parametrize("probe", [deviance_of_a_spike, null_deviance_of_a_step])
def test_an_unusual_response_waits(party, probe):
    assert probe(Analyst(party(**OFF, max_leverage=1))) == pytest.approx(PAY, abs=1e-3)
    assert stop_of(probe, party()) == UNUSUAL


@pytest.mark.parametrize("probe", [deviance_of_a_spike, deviance_of_a_weighted_spike])
def test_no_row_dominates_a_deviance_whatever_the_expression(party, probe):
    assert probe(Analyst(party(**OFF, max_leverage=1))) == pytest.approx(PAY, abs=1e-3)
    assert stop_of(probe, party(**OFF)).reason is Code.MAX_ROW_SHARE


def test_the_logarithm_that_a_likelihood_takes_is_guarded(party):
    def probe(analyst):
        formulas = (f"I((height - 171.3)^2 + {tiny}) ~ 1" for tiny in (2e-10, 1e-10))
        one, other = (analyst.fit(each, family="gamma", link="log", weights="pay").response for each in formulas)
        return (one.likelihood_constant - other.likelihood_constant) / np.log(2)

    assert probe(Analyst(party(**OFF))) == pytest.approx(PAY, abs=1e-2)
    assert stop_of(probe, party()) == SINGLES_OUT


def root(figure):
    return f"sqrt(1e6 * (height - 171.3)^2 + pay - {figure:.6f})"


def test_a_refusal_does_not_say_which_of_many_terms_is_at_fault(party, monkeypatch):
    def named(site, low, step):
        figures = low + step * np.arange(1, 266)
        refusal = site.describe(f"bmi ~ {' + '.join(map(root, figures))}")
        assert refusal.reason is Code.NOT_FINITE
        return refusal.column

    assert party().describe(f"bmi ~ {root(60)} + {root(70)}") == UNUSUAL
    assert named(party(**OFF), 20, 0.3) == "height"
    monkeypatch.setattr("smr_client.disclosure.gate.tellable_name", lambda task, refusal: refusal.column)
    site, above = party(**OFF), 20.3
    for step in (0.3, 0.3 / 265):
        above = float(named(site, above - 0.3, step).rpartition(" ")[2][:-1])
    assert above == pytest.approx(PAY, abs=2e-3)


def test_nor_does_a_column_that_only_one_of_them_has(party):
    others = ("bmi", "age", "ill")
    names = set()
    for faulty in others:
        terms = (f"ifelse(height == 171.3, log(pay - {60 if x == faulty else 10}), {x})" for x in others)
        names.add(party().describe(f"band ~ {' + '.join([*others, *terms])}").column)
    assert names == {"height"}


def test_rules_on_counts_come_before_those_on_values(party):
    few, many = party(**OFF), party(SMALL, **OFF)
    for figure in (10, 60):
        assert few.describe(f"bmi ~ log(pay - {figure})", where="height == 171.3").reason is Code.MIN_BLOCK_ROWS
    terms = " + ".join(map(root, np.linspace(20, 90, 265)))
    assert many.describe(f"bmi ~ {terms}").reason is Code.MIN_ROWS_PER_PARAMETER


@pytest.mark.parametrize(
    ("term", "stop"),
    [(root, UNUSUAL), (lambda c: f"ifelse(height == 171.3, log(pay - {c}), bmi)", Notice(Hold.MANY_REFUSALS))],
    ids=["unusual", "conventional"],
)
def test_a_search_by_refusals_is_stopped(party, term, stop):
    def search(site):
        low, high = 20, 90
        for _ in range(7):
            answer = site.describe(f"age ~ {term(middle := (low + high) / 2)}")
            if answer == stop:
                return answer
            low, high = (low, middle) if isinstance(answer, Refusal) else (middle, high)
        return low

    assert search(party(**OFF)) == pytest.approx(PAY, abs=0.6)
    site = party()
    assert stop in (search(site), search(site))


DROPPED = {
    "an empty interval": (
        "cox",
        [("Surv(height, sick)", {}), ("Surv(171.35, height, sick)", {}), ("Surv(height, 171.25, sick)", {})],
    ),
    "no trials": (
        "binomial",
        [(f"cbind(sick * {x}, well * {x})", {}) for x in ("anyone", "taller", "shorter")],
    ),
    "a zero weight": ("binomial", [("sick", {"weights": x}) for x in ("anyone", "taller", "shorter")]),
}


@pytest.mark.parametrize("way", DROPPED)
def test_every_dropped_row_is_a_filter(party, way):
    sick = 1 * (ROWS.ill > 0) | (ROWS.index == TARGET)
    sides = {"anyone": 1, "taller": 1 * (ROWS.height > 171.35), "shorter": 1 * (ROWS.height < 171.25)}
    frame, (family, jobs) = ROWS.assign(sick=1 * sick, well=1 - sick, **sides), DROPPED[way]

    def events(analyst, response, options):
        if family == "cox":
            question = lambda plan: Query(plan, 0, "events")  # noqa: E731
            return asked(analyst.party, f"{response} ~ bmi", question, family=family)[1].arrays[0][0]
        return analyst.total(response, family=family, **options)

    def probe(analyst):
        everyone, *others = (events(analyst, *job) for job in jobs)
        return everyone - sum(others)

    assert probe(Analyst(party(frame, **OFF))) == pytest.approx(1)
    site = party(frame)
    assert stop_of(probe, site) == SINGLES_OUT
    waiting = [hold for member in site.sites.values() for hold in holds.pending(member.state)]
    assert sum(hold.own_people for hold in waiting) == 1
    assert all(hold.columns and (hold.earlier or way != "an empty interval") for hold in waiting)


def by_district(term):
    return lambda a, at: a.xty(f"pay ~ district:{term.format(at)}", -23)


def kinks(kink, scale=1):
    def probe(analyst):
        low, middle, high = (by_district(kink)(analyst, at) for at in (56, 57, 58))
        return (low - 2 * middle + high) * scale

    return probe


def steps(sum_above):
    return lambda analyst: sum_above(analyst, 56) - sum_above(analyst, 57)


NEIGHBOURS = {
    "three kinks": kinks("abs(age - {})", 0.5),
    "three hinges": kinks("pmax(age, {})"),
    "two filters": steps(lambda a, at: -a.xty("pay ~ district", "districtd07", where=f"age <= {at}")),
    "two filters in other words": lambda a: (
        a.xty("pay ~ district", "districtd07", where="age <= 57")
        - a.xty("pay ~ bmi + factor(district)", "factor(district)d07", where="!(2 * age > 113)")
    ),
    "two filters with idle conditions": lambda a: (
        a.xty("pay ~ district", "districtd07", where="age <= 57 & pay > 0 & bmi > 0")
        - a.xty("pay ~ district", "districtd07", where="age <= 56 & pay > 1 & height > 0")
    ),
    "two comparisons": steps(by_district("as.numeric(age > {})")),
    "two roundings": steps(by_district("ceiling((age - {}) / 100)")),
    "two choices": steps(lambda a, at: a.xty(f"ifelse(age > {at}, pay, 0) ~ district", "districtd07")),
}


@pytest.mark.parametrize("name", NEIGHBOURS)
def test_neighbouring_cut_offs_wait_at_a_small_site(party, name):
    assert NEIGHBOURS[name](Analyst(party(**OFF))) == pytest.approx(PAY, abs=1e-3)
    site = party()
    assert stop_of(NEIGHBOURS[name], site) == LONE_CELLS
    waiting = [hold for member in site.sites.values() for hold in holds.pending(member.state)]
    assert all("age" in hold.columns and hold.earlier for hold in waiting)
    assert sum(hold.own_people for hold in waiting) > 0


def test_the_bins_of_two_evaluations_do_not_give_the_row_between_them(party, monkeypatch):
    frame = SMALL.assign(height=SMALL.height + np.random.default_rng(1).uniform(0, 0.09, len(SMALL)))
    frame["pay"] += frame.height
    pay = frame.sort_values("height").pay.to_numpy()
    tasks = [evaluation([frame[frame.sex.isin(sexes)]], "pay ~ height") for sexes in (["f", "m"], ["f"], ["m"])]

    def errors(site):
        totals = []
        for task in tasks:
            bins, _ = read_sums(asked(site, task, lambda _, task=task: Query(task.plan(1), 1, "bins"))[1], len(frame))
            totals.append(
                dict(zip(np.cumsum(bins.rows, dtype=int), np.cumsum(bins.fitted + bins.outcome), strict=True))
            )
        pairs = (pair for one, other in combinations(totals, 2) for pair in ((one, other), (other, one)))
        return np.array([high[n + 1] - low[n] - pay[n] for low, high in pairs for n in low if n + 1 in high])

    rounded = errors(party(frame))
    assert len(rounded) > 2 and np.sqrt(np.mean(rounded**2)) > 0.5 * pay.std()
    monkeypatch.setattr("smr_client.kinds.evaluate.site.rounded_bins", lambda bins, *_: bins)
    assert np.abs(errors(party(frame))).max() < 1e-6


STEP = "sick ~ height + pay", [-171_300.0, 1_000.0, 0.01]


def test_forged_coefficients_cannot_leave_one_row_in_doubt(party):
    frame = ROWS.assign(sick=1 * (ROWS.ill > 0))
    task = replace(evaluation([frame], STEP[0], family="binomial"), coefficients=tuple(STEP[1]))

    def probe(analyst):
        bins, _ = read_sums(asked(analyst.party, task, lambda _: Query(task.plan(1), 1, "bins"))[1], len(frame))
        share = bins.fitted.sum() % 1
        return 100 * np.log(share / (1 - share))

    assert probe(Analyst(party(frame, max_leverage=1))) == pytest.approx(PAY, abs=1e-3)
    assert stop_of(probe, party(frame)).reason is Code.MAX_ROW_SHARE


def test_nor_can_they_hold_every_other_mean_at_its_ceiling(party, monkeypatch):
    forged = (-171_300_000 + 199.0, 1e6, 0.01)
    task = replace(evaluation([ROWS], "ill ~ height + pay", family="poisson"), coefficients=forged)

    def probe(analyst):
        bins, _ = read_sums(asked(analyst.party, task, lambda _: Query(task.plan(1), 1, "bins"))[1], len(ROWS))
        return 100 * (np.log(bins.fitted.sum() / np.exp(200) % 1) + 1)

    site = party()
    assert stop_of(probe, site).reason is Code.OUT_OF_DOMAIN
    if len(site.sites) == 1:  # Such sums are too large for a pool anyway.
        monkeypatch.setattr("smr_common.statistics.glm.Glm.ceiling", np.inf)
        assert probe(Analyst(party())) == pytest.approx(PAY, abs=1e-2)


def test_nor_can_those_of_a_forged_propensity(party):
    mean = fitted_mean(parse_formula(STEP[0]), [(), ()], STEP[1], LinkName.LOGIT)
    weights = call_of(Function.FITTED, Text("a1")).with_arguments({".mean": mean})

    def probe(analyst):
        summary = analyst.fit(replace(make_fit("bmi ~ 1"), weights=weights))
        share = summary.response.weight % 1
        return 100 * np.log(share / (1 - share))

    assert probe(Analyst(party(**OFF))) == pytest.approx(PAY, abs=1e-3)
    assert stop_of(probe, party()) == SINGLES_OUT


BANDS = "cut(pay, c(0, 40, 50, 60, 100))"
WITHOUT_SEX = ROWS.assign(sex=ROWS.sex.mask(ROWS.index == TARGET))


def counts_of(site, column, by=None):
    outline, sums = asked(site, description([column], by=by), lambda _: Query(Plan((), (), 1), 1, "figures"))
    counts = Figures.from_sums(sums, outline, by is not None).columns[0].counts.sum(axis=0)
    return dict(zip(outline.variables[0].levels, counts, strict=True))


def test_a_table_less_a_table_by_groups_waits(party):
    def probe(analyst):
        everyone, by_sex = counts_of(analyst.party, BANDS), counts_of(analyst.party, BANDS, "sex")
        return [band for band in everyone if everyone[band] > by_sex[band]]

    assert probe(Analyst(party(WITHOUT_SEX, **OFF, min_cell_rows=1))) == ["(50,60]"]
    assert stop_of(probe, party(WITHOUT_SEX)) == Notice(Hold.SIMILAR_ROWS)


def band_of_a_crossed_table(analyst):
    everyone, crossed = counts_of(analyst.party, BANDS), counts_of(analyst.party, f"interaction({BANDS}, sex)")
    (band,) = (band for band in everyone if everyone[band] > sum(crossed[f"{band}.{sex}"] for sex in "fm"))
    return PAY if band == "(50,60]" else None


def lone_cell(analyst):
    return analyst.pay_in_cell("district + grade", {"districtd07": 1}, {"gradetop": 1})


def lone_group(analyst):
    _, start = asked(analyst.party, "pay ~ age + (1 | team)", lambda plan: Query(plan, 1, START))
    job, ratios = analyst.party.current, np.geomspace(0.01, 3, 6)
    plan = Plan((), ((),), 1)
    questions = (Query(plan, number, CROSS_PRODUCTS, (np.zeros(0), v[None])) for number, v in enumerate(ratios, 2))
    slopes = [analyst.party.ask(job, question.round, question).arrays[0][1, 0] for question in questions]
    sizes = np.array([1, 29, 30])
    sums = np.linalg.lstsq(-np.square(sizes / (1 + np.outer(ratios, sizes))), slopes)[0][0]
    return sums[-1] / sums[0] + start.arrays[1][-1]


def lone_case(analyst):
    table = analyst.fit("rare ~ district:pay").representatives
    return (table.weight * (table.y - table.offset)) @ table.x[:, -23]


def lone_in_a_band(analyst):
    return steps(lambda a, at: -a.xty("pay ~ sex", where=f"age <= {at}"))(analyst)


def with_one_man_of_57():
    return ROWS.assign(sex=ROWS.sex.mask(ROWS.age == 57, "f").mask(ROWS.index == TARGET, "m"))


def with_one_lone_cell():
    top = (ROWS.index % 3 == 0) & (ROWS.district != "d07") | (ROWS.index == TARGET)
    return ROWS.assign(grade=np.where(top, "top", "low"))


def with_one_lone_case():
    first = ROWS.groupby("district").cumcount() < 4
    return ROWS.assign(rare=1 * ((first & (ROWS.district != "d07")) | (ROWS.index == TARGET)))


UNAVOIDABLE = {
    "a lone cell": (lone_cell, with_one_lone_cell(), LONE_CELLS),
    "a lone group": (lone_group, ROWS.assign(team=np.where(ROWS.index == TARGET, -1, ROWS.index % 30)), None),
    "a crossed table": (band_of_a_crossed_table, WITHOUT_SEX, LONE_CELLS),
    "one person between two cut-offs": (lone_in_a_band, with_one_man_of_57(), LONE_CELLS),
    "a lone case": (lone_case, with_one_lone_case(), LONE_CELLS),
}


@pytest.mark.parametrize("name", UNAVOIDABLE)
def test_what_an_exact_answer_gives_away_is_counted_and_stopped_on_request(party, name):
    probe, frame, stop = UNAVOIDABLE[name]
    site = party(frame)
    assert probe(Analyst(site)) == pytest.approx(PAY, abs=1e-2)
    assert exposed(site) == 1
    found = stop_of(probe, strict := party(frame, lone_rows="none"))
    assert (found == stop if stop else found.reason is Code.MIN_CELL_ROWS) and not exposed(strict)


def test_a_plain_fit_exposes_nobody(party):
    site = party()
    assert isinstance(site.first_round("pay ~ age + sex"), Summary) and not exposed(site)
