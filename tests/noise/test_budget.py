"""A site's budget, through its real gate, ledger and files."""

import sys

import numpy as np
import pytest

from noisy_support import BOUNDS, Played, ask_stage
from played import SiteUnderTest
from smr_client.disclosure import budget, losses
from smr_client.disclosure.gate import Proposed
from smr_client.disclosure.policy import Budget
from smr_client.disclosure.releases import BalanceRelease, DescriptionRelease
from smr_client.disclosure.state import JobMemory, open_state
from smr_client.party import NotYetAdded
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.kinds.budget.task import ShowBudget
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Describe, Notice, Plan, Propose, Query, Sums
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.backups import back_up
from support import patients
from tests.harness.seeded_noise import seeded_noise

MODEL = {"family": "binomial", "bounds": BOUNDS}
FRAME = patients(1500, 1)


@pytest.fixture(autouse=True)
def repeatable():
    with seeded_noise(1):
        yield


def site_with(tmp_path, epsilon, **policy):
    return SiteUnderTest(tmp_path, FRAME, privacy_budget={"epsilon": epsilon, "delta": 1e-6}, **policy)


def left(site):
    return site.ask(site.job(ShowBudget()), 0, Describe()).arrays[0][3]


def refusal_of(site, formula="event ~ age", **options):
    with pytest.raises(SmrError) as caught:
        Played(site).run(formula, **MODEL | options)
    return caught.value


def test_a_site_with_a_budget_answers_only_jobs_with_noise(tmp_path):
    site = site_with(tmp_path, 3)
    refusal = site.describe("score ~ age")
    assert refusal.reason is Code.BUDGET_ONLY
    assert "budget" in refusal.for_analyst("s")
    assert Played(site).run("event ~ age + arm", epsilon=1, **MODEL)["epsilon"] == 1


def test_jobs_are_answered_until_the_budget_is_spent_and_nothing_gives_it_back(tmp_path):
    site = site_with(tmp_path, 1.5)
    assert left(site) == 1.5
    for _ in range(2):  # Rho grows as the square of epsilon, so two fit.
        Played(site).run("event ~ age", epsilon=1, **MODEL)
    rest = left(site)
    assert 0.3 < rest < 0.5
    site.restart()
    error = refusal_of(site, epsilon=1)
    assert (error.code, "budget" in error.message, left(site)) == ("budget", True, rest)
    Played(site).run("event ~ age", epsilon=rest, **MODEL)
    assert left(site) < 0.01


def test_a_proposal_and_a_refused_job_cost_nothing(tmp_path):
    site = site_with(tmp_path, 1, max_rounds=7)
    assert site.ask(site.job("event ~ age", epsilon=1, **MODEL), PROPOSAL_STEP, Propose(1)) == Consent()
    site.gate.forget_all_but([])
    assert refusal_of(site, "event ~ sex", epsilon=1, bounds="sex=0:1").code == "unknown-column"
    assert refusal_of(site, "event ~ age + arm", epsilon=1).code == "max-rounds"
    assert refusal_of(site, "event ~ age + I(2 * age)", epsilon=1).code == "options"
    assert refusal_of(site, epsilon=1.1).code == "budget"
    assert left(site) == 1


def test_a_try_that_lacks_a_bound_leaves_enough_for_the_job(tmp_path):
    site = site_with(tmp_path, 1)
    error = refusal_of(site, "event ~ age + dose", epsilon=1, bounds="age=18:100")
    assert "--bounds age=18:100,dose=LOW:HIGH" in error.message
    Played(site).run("event ~ age + dose", epsilon=1, **MODEL)
    assert left(site) == 0


def test_a_declared_number_without_bounds_is_refused_at_the_proposal(tmp_path):
    site = site_with(tmp_path, 1)
    (site.data / "dataset.yaml").write_text("columns: {dose: {kind: number}}")
    assert refusal_of(site, "event ~ dose", epsilon=1, bounds="age=0:1").code == "missing-bounds"
    assert left(site) == 1


def test_the_whole_job_is_paid_with_its_first_sums_and_a_repeat_gets_the_same_bytes(tmp_path):
    site = site_with(tmp_path, 1)
    job = site.job("score ~ age", epsilon=1, bounds=BOUNDS)
    site.ask(job, 0, Describe())
    assert isinstance(ask_stage(site, job, 1), Sums)
    first = site.sent
    site.restart()
    assert left(site) == 0
    ask_stage(site, job, 1)
    assert site.sent == first
    assert isinstance(ask_stage(site, job, 2), Sums)


def test_nothing_is_spent_or_sent_if_the_release_cannot_be_stored(tmp_path):
    site = site_with(tmp_path, 1)
    job = site.job("score ~ age", epsilon=1, bounds=BOUNDS)
    site.ask(job, 0, Describe())
    site.state.query("CREATE TRIGGER full BEFORE INSERT ON replies BEGIN SELECT RAISE(ABORT, 'full'); END")
    with pytest.raises(Exception, match="full"):
        ask_stage(site, job, 1)
    site.gate.forget_all_but([])
    assert budget.balance(site.state, Budget(epsilon=1)).left == 1


def test_two_open_jobs_cannot_both_spend_what_is_left(tmp_path):
    site = site_with(tmp_path, 1)
    jobs = [site.job("score ~ age", epsilon=1, bounds=BOUNDS) for _ in range(2)]
    assert isinstance(site.ask(jobs[0], 0, Describe()), Sums)
    assert site.ask(jobs[1], 0, Describe()).reason is Code.BUDGET
    site.set_policy(privacy_budget={"epsilon": 0.5})
    assert ask_stage(site, jobs[0], 1).reason is Code.BUDGET


def test_the_site_keeps_the_schedule_whatever_the_aggregator_asks(tmp_path):
    site, plan = site_with(tmp_path, 100), Plan((), ((),), 0)
    arrays = (np.eye(2), np.zeros(2), np.ones(1))

    def started(stages):
        job = site.job("score ~ age", epsilon=1, bounds=BOUNDS)
        site.ask(job, 0, Describe())
        assert all(isinstance(ask_stage(site, job, stage), Sums) for stage in range(1, stages + 1))
        return job

    for stages, question in (
        (1, Query(plan, 1, "start")),
        (1, Query(plan, 0, "step", arrays)),
        (1, Query(plan, 2, "last", arrays)),
        (1, Query(plan, 7, "last", arrays)),
        (1, Query(Plan((), (("a", "b"),), 0), 2, "step", arrays)),
        (7, Query(plan, 8, "last", arrays)),
        (1, Describe()),
    ):
        assert site.ask(started(stages), 50, question).reason is Code.BAD_REQUEST


def test_the_gate_lets_no_other_type_of_release_out(tmp_path):
    site = site_with(tmp_path, 3)
    noisy, listing = site.job("score ~ age", epsilon=1, bounds=BOUNDS), site.job(None)
    exact = DescriptionRelease(None, None, None)
    for job, release in (
        (noisy, exact),
        (noisy, NotYetAdded({"rows": (np.ones(1),)})),
        (noisy, BalanceRelease((1500.0,) * 4)),
        (listing, exact),
    ):
        request = sign_request(job.envelope, 0, Describe(), site.aggregator)
        with pytest.raises(Refusal, match="without the noise"):
            site.gate.release(request, Proposed(site.gate.admit(request), release, JobMemory(None, None)))
        with pytest.raises(Refusal, match="size of the files"):
            site.gate.release(request, Notice(percent_read=40))


def test_columns_have_only_their_declared_kinds(tmp_path):
    site = site_with(tmp_path, 3)
    (site.data / "dataset.yaml").write_text("columns: {dose: {kind: number}}")
    kinds = site.ask(site.job(None), 0, Describe()).kinds
    assert kinds == dict.fromkeys(FRAME, ColumnKind.UNDECLARED) | {"dose": ColumnKind.NUMBER}


def test_after_a_loss_nothing_is_left_until_the_operator_says_what_was_spent(tmp_path):
    site, whole = site_with(tmp_path, 3), Budget(epsilon=3)
    Played(site).run("event ~ age", epsilon=1, **MODEL)
    before = left(site)
    losses.record_loss(site.state, "an older copy", "restored", ())
    losses.end_review(site.state, "checked")
    assert (left(site), refusal_of(site, epsilon=0.1).code) == (0, "budget")
    budget.settle(site.state, whole, 0.0)
    assert left(site) == before
    budget.settle(site.state, whole, 2.9)
    assert 0 < left(site) < 1
    Played(site).run("event ~ age", epsilon=0.1, **MODEL)


def test_a_backup_has_nothing_left_even_if_the_aggregator_hides_the_later_jobs(tmp_path):
    site = site_with(tmp_path, 3)
    back_up(site.home, site.state, (), tmp_path / "copy", budget.mark_as_backup)
    assert left(site) == 3
    restored = budget.balance(open_state(tmp_path / "copy"), Budget(epsilon=3))
    assert restored.left == 0
    assert "--spent" in restored.text()


def test_without_a_budget_jobs_wait_once_their_noise_together_hides_too_little(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME)
    assert Played(site).run("event ~ age", epsilon=8, **MODEL)["epsilon"] == 8
    job = site.job("score ~ 1", where="dose == 1.5", epsilon=8, bounds=BOUNDS)
    assert site.ask(job, PROPOSAL_STEP, Propose(1)) == Notice(Hold.WEAK_NOISE)


def test_without_opendp_the_refusal_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.measurements", None)
    site = site_with(tmp_path, 1)
    assert "pip install opendp" in refusal_of(site, epsilon=1).message
    assert left(site) == 1


def test_an_admitted_job_keeps_its_cost_until_it_ends(tmp_path):
    site = site_with(tmp_path, 1.2)
    first = site.job("event ~ age", epsilon=1, **MODEL)
    site.ask(first, 0, Describe())
    assert refusal_of(site, epsilon=1).code == "budget"
    site.gate.forget_all_but([])
    assert Played(site).run("event ~ age", epsilon=1, **MODEL)["epsilon"] == 1


def test_a_budget_without_delta_says_so_and_still_answers_declared_levels(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME, privacy_budget={"epsilon": 20, "delta": 1e-11})
    error = refusal_of(site, "event ~ arm", epsilon=1)
    assert (error.code, "delta is left" in error.message) == ("budget", True)
    assert Played(site).run("event ~ age", epsilon=1, **MODEL)["epsilon"] == 1
