"""At a site with real files, one row changes no decision, and no sum by more than its bound."""

import numpy as np
import pandas as pd
import pytest

from noisy_support import BOUNDS, Played
from played import SiteUnderTest
from smr_common.kinds.noisy_glm.sums import COUNT_EDGES
from smr_common.protocol.label_table import labels_in
from smr_common.protocol.messages import PROPOSAL_STEP, Describe, Plan, Propose, Query, Sums
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from support import column, patients
from tests.describing import description
from tests.harness.seeded_noise import seeded_noise

BUDGET = {"privacy_budget": {"epsilon": 1000}}
FRAME = patients(1200, 3).assign(
    id=np.arange(1200) // 2,
    day=["2020-03-01", "2021-11-30"] * 600,
    flag=[True, True, False] * 400,
    grade=[1.5, 2] * 600,
)
ODD_ROWS = {
    "outlier": {"age": 1e300, "dose": 1e9, "score": -1e200, "visits": 1e18},
    "infinity": {"age": "inf", "dose": 0, "score": "-inf", "grade": "inf"},
    "stray words": {"age": "old", "dose": "1,5", "day": "soon", "flag": "maybe", "grade": "high", "score": "12%"},
    "invalid response": {"event": 7, "visits": -1, "score": "x"},
    "new level": {"arm": "Control", "grade": 9, "day": "03/04/2020"},
    "nobody's": {"id": None},
    "many rows of one person": {"age": 99, "arm": "rare"},
}
ARMS = ("control", "high", "low")
JOBS = [
    (make_fit("event ~ age + arm", family="binomial", epsilon=1, bounds=BOUNDS), ((), ARMS), 4),
    (
        make_fit(
            "visits ~ factor(grade) + flag + I(year(day) > 2020) + offset(log(dose))",
            family="poisson",
            where="factor(grade) > 1 | as.logical(as.character(flag))",
            epsilon=1,
        ),
        (("1.5", "2"), ("FALSE", "TRUE"), ("FALSE", "TRUE")),
        4,
    ),
    (
        make_fit("score ~ ns(age, knots = 50, Boundary.knots = c(20, 90))", epsilon=1, bounds=BOUNDS),
        ((),),
        3,
    ),
    (description(["age", "flag"], by="arm", epsilon=1, bounds=BOUNDS), ((), ("TRUE",), ARMS), 0),
]


def exact_replies(folder, frame, unit):
    """Return each array that the jobs would send if there were no noise."""
    site, found = SiteUnderTest(folder, frame, **BUDGET), []
    if unit:
        (site.data / "dataset.yaml").write_text("unit: id")
    for task, levels, p in JOBS:
        job = site.job(task)
        given = {"start": (COUNT_EDGES,), "levels": (), "table": (), "histograms": (np.linspace(20, 99, 31),)}
        for number, stage in enumerate(task.privacy.stages):
            if stage.subject == "step" and number > 3:
                stage_arrays = (np.full((p, p), 1e200), np.full(p, -1e200), np.zeros(1))  # From a hostile aggregator.
            else:
                stage_arrays = given.get(stage.subject, (np.eye(p) / 50, np.full(p, 0.01), np.ones(1)))
            with seeded_noise(0, 0.0):
                query = Query(Plan((), levels, 0), number, stage.subject, stage_arrays)
                reply = site.ask(job, number, query if number else Describe())
            assert isinstance(reply, Sums), reply
            found += reply.arrays
    return found


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return {unit: exact_replies(tmp_path_factory.mktemp("usual"), FRAME, unit) for unit in (False, True)}


@pytest.mark.parametrize(
    ("name", "at"), [*((name, 600) for name in ODD_ROWS), ("stray words", 0), ("stray words", 1200)]
)
def test_an_odd_row_changes_no_decision_and_moves_no_sum_by_more_than_one(tmp_path, usual, name, at):
    unit = name in ("nobody's", "many rows of one person")
    odd = pd.DataFrame([FRAME.iloc[0].to_dict() | {"id": 9999} | ODD_ROWS[name]] * (300 if unit else 1), dtype=object)
    replies = exact_replies(tmp_path, pd.concat([FRAME[:at], odd, FRAME[at:]]), unit)
    moved = []
    for before, after in zip(usual[unit], replies, strict=True):
        if before.ndim == 3:
            assert labels_in(before) == labels_in(after) != set()
        else:
            moved.append(np.linalg.norm(after - before))
    assert max(moved) == pytest.approx(0 if name == "nobody's" else 1, abs=1e-4)


@pytest.mark.parametrize(("separator", "decimal"), [(";", ","), (";", "."), ("\t", ","), ("\t", ".")])
def test_a_stray_word_does_not_change_how_the_other_numbers_are_read(tmp_path, separator, decimal):
    task, found = description(["dose"], epsilon=1, bounds=BOUNDS), []
    for name, extra in (("plain", ""), ("stray", f"old{separator}much\n")):
        site = SiteUnderTest(tmp_path / name, **BUDGET)
        text = FRAME[["age", "dose"]].round(3).to_csv(sep=separator, decimal=decimal, index=False).splitlines(True)
        (site.data / "data.txt").write_text("".join([*text[:1100], extra, *text[1100:]]))
        with seeded_noise(0, 0.0):
            found.append(Played(site).run(task)["columns"][0]["groups"][0]["mean"])
    assert found == pytest.approx([FRAME.dose.clip(0, 8).mean()] * 2, abs=1e-3)


def test_a_site_whose_rows_are_all_nobodys_answers_too(tmp_path):
    assert not any(array.any() for array in exact_replies(tmp_path, FRAME[:5].assign(id=None), unit=True))


def test_a_filter_that_nobody_meets_is_answered_like_any_other(tmp_path):
    with seeded_noise(1):
        result = Played(SiteUnderTest(tmp_path, FRAME, **BUDGET)).run(
            "score ~ age", where="age > 500", epsilon=1, bounds=BOUNDS
        )
    assert (result["rounds"], result["converged"]) == (7, False)
    assert np.isfinite(column(result, "std_error")).all()


def people(pay):
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 70, 1500),
            "height": rng.integers(150, 200, 1500) + 0.0,
            "bmi": rng.normal(26, 4, 1500).round(1),
            "pay": rng.uniform(20, 80, 1500).round(3),
            "ill": rng.poisson(1, 1500),
            "district": rng.integers(0, 30, 1500),
            "trade": rng.integers(0, 30, 1500),
        }
    )
    frame.loc[(frame.age == 57) & (frame.height == 171), "age"] = 58
    frame.loc[0, ["age", "height", "pay"]] = 57, 171.3, pay
    return frame.assign(band=frame.height.astype(int))


THIRTY = "levels = 0:29"
PROBES = {
    "marked term": [("I(bmi + 1e-5 * pay * (height == 171.3)) ~ 1", {}), ("bmi ~ 1", {})],
    "low digits": [("I(age + 1e-3 * pay * (height == 171.3)) ~ 1", {})],
    "three filters": [
        ("pay ~ 1", {"where": where}) for where in ("age < 28 | height == 171.3 | age > 62", "age < 28", "age > 62")
    ],
    "two cut-offs": [(f"pay ~ cut(height, c(0, {at}, 300))", {}) for at in (171.25, 171.35)],
    "conditions that cross": [("ill ~ I(age == 57) + I(band == 171) + pay", {"family": "poisson"})],
    "condition in the response": [("I(pay * (band == 171)) ~ I(age == 57)", {})],
    "factors that cross": [
        (f"ill ~ factor(district, {THIRTY}) + factor(trade, {THIRTY}) + pay", {"family": "poisson"})
    ],
    "the row alone": [("pay ~ 1", {"where": "height == 171.3"})],
}


@pytest.mark.parametrize("name", PROBES)
def test_a_probe_cannot_tell_the_lowest_pay_from_the_highest(tmp_path, name):
    """The same requests go to two sites that differ in one person's pay, and that draw the same noise."""
    sites = [SiteUnderTest(tmp_path / str(pay), people(pay), privacy_budget={"epsilon": 2}) for pay in (0.0, 100.0)]
    squares = 0.0
    for formula, options in PROBES[name]:
        assert sites[0].ask(sites[0].job(formula, **options), PROPOSAL_STEP, Propose(1)).reason is Code.BUDGET_ONLY
        options = options | {"epsilon": 1, "bounds": "pay=0:100,bmi=12:60,age=18:100"}
        played, job = Played(sites[0]), sites[1].job(formula, **options)
        with seeded_noise(1):
            played.run(formula, **options)
        with seeded_noise(1):
            others = [sites[1].ask(job, step, question) for step, question in enumerate(played.questions)]
        privacy = job.job.task.privacy
        for stage, one, other in zip(privacy.stages, played.answers, others, strict=True):
            for share, ours, theirs in zip(stage.shares, one.arrays, other.arrays, strict=True):
                squares += np.square((ours - theirs) / privacy.scale(share)).sum()
    # In standard deviations of the noise. A job allows 0.22 for a row removed, and as much for one put in its place.
    assert 0 < squares**0.5 < 0.44 * len(PROBES[name]) ** 0.5
