"""One approval covers the steps of one command, and no other job."""

from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played import SiteUnderTest
from smr_client.disclosure import holds
from smr_client.operator_tools.pending import waiting_jobs
from smr_common.formula.expressions import parse_expression
from smr_common.formula.rewriting import rewrite
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Number
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.commands import describe_command, step_of, steps_of
from smr_common.protocol.job import Command, Job
from smr_common.protocol.messages import Describe, Description, Notice
from smr_common.protocol.options import make_fit
from smr_common.protocol.pooled_constants import with_stand_ins
from smr_common.protocol.resolution import ANY_COLUMNS, filled_in
from smr_common.refusals import Code, Hold
from support import patients

FORMULA = "score ~ scale(age) + ns(dose, df = 3)"
MANUAL = Notice(Hold.MANUAL)


def command_of(formula, nonce=b"1", **options):
    return Command(nonce, draft := make_fit(formula, **options), draft)


def last_job(formula, **options):
    return filled_in(make_fit(formula, **options), lambda calls, _: {call: with_stand_ins(call) for call in calls})


COMMAND, LAST = command_of(FORMULA), last_job("score ~ scale(age) + ns(dose, df = 3)")
_, _, MOMENTS, QUANTILES = steps_of(COMMAND)


@pytest.fixture
def site(tmp_path):
    """Its operator has approved the first step of COMMAND."""
    site = SiteUnderTest(tmp_path, patients(300, 1), approval="manual", max_leverage=1)
    assert site.describe(MOMENTS, command=COMMAND) == MANUAL
    assert FORMULA in waiting_jobs(site.state)[0].command
    holds.decide(site.state, site.current.id, approve=True)
    return site


def test_each_step_goes_on_once_even_after_a_restart(site):
    site.restart()
    for step in (QUANTILES, LAST):
        assert isinstance(site.describe(step, command=COMMAND), Description)
    for step in (MOMENTS, QUANTILES, LAST):
        assert site.describe(step, command=COMMAND) == MANUAL
    assert [job.command for job in waiting_jobs(site.state)] == [None] * 3


def test_no_other_job_gets_through_on_the_commands_name(site):
    where = parse_expression("age > 50")
    others = [
        last_job(FORMULA + " + arm"),
        last_job("visits ~ scale(age) + ns(dose, df = 3)"),
        last_job("score ~ scale(age) + ns(dose, df = 4)"),
        replace(LAST, where=where),
        replace(LAST, weights=Column("dose")),
        replace(LAST, blocks=200),
        replace(QUANTILES, where=where),
        replace(QUANTILES, by=Column("arm")),
        replace(QUANTILES, variables=(Column("score"),)),
        replace(QUANTILES, quantiles=(0.001,)),
        Moments((Column("dose"),), (1,)),
    ]
    for other in others:
        for command in (COMMAND, replace(COMMAND, expanded=other), replace(COMMAND, draft=other, expanded=other)):
            if not isinstance(command.expanded, Moments):
                assert site.describe(other, command=command) == MANUAL, other.describe()


def test_the_approval_is_not_another_keys_commands_or_days(site):
    stranger = Ed25519PrivateKey.generate()
    site.state.query("INSERT INTO analysts VALUES ('ada', ?)", stranger.public_key().public_bytes_raw().hex())
    assert site.describe(LAST, command=COMMAND, key=stranger) == MANUAL
    assert site.describe(LAST, command=replace(COMMAND, nonce=b"2")) == MANUAL
    assert site.describe(LAST, command=COMMAND, sites=("s", "t")) == MANUAL
    site.state.query("UPDATE holds SET decided = decided - 86401")
    assert site.describe(LAST, command=COMMAND) == MANUAL


def test_clearing_an_abandoned_step_lets_neither_it_nor_its_command_go_on(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1), approval="manual")
    site.describe(MOMENTS, command=COMMAND)
    holds.abandon_all_but(site.state, ())
    holds.decide(site.state, site.current.id, approve=True)
    assert site.ask(site.current, 0, Describe()) == MANUAL
    assert site.describe(QUANTILES, command=COMMAND) == MANUAL


def test_what_the_rows_show_at_a_later_step_still_waits_and_a_denial_ends_the_command(tmp_path):
    site = SiteUnderTest(tmp_path, frame := patients(300, 1))
    site.describe("score ~ age")
    site.set_policy(approval="manual")
    command = command_of("score ~ scale(age)", where=(where := f"age < {frame.age.max()}"))
    site.describe(ListColumns(), command=command)
    holds.decide(site.state, site.current.id, approve=True)
    assert site.describe(last_job("score ~ scale(age)", where=where), command=command).hold is Hold.SIMILAR_ROWS
    holds.decide(site.state, site.current.id, approve=False)
    assert site.describe([*steps_of(command)][2], command=command) == MANUAL


def test_fetched_constants_are_free_only_within_the_approved_command(tmp_path):
    site, formula = SiteUnderTest(tmp_path, patients(300, 1)), "score ~ tanh((age - mean(age)) / 50)"
    command, last = command_of(formula), last_job(formula)
    assert site.describe([*steps_of(command)][2], command=command).hold is Hold.UNUSUAL_EXPRESSION
    holds.decide(site.state, site.current.id, approve=True)
    assert site.describe(last, command=replace(command, nonce=b"2")).hold is Hold.UNUSUAL_EXPRESSION
    assert isinstance(site.describe(last, command=command), Description)
    assert isinstance(site.describe(last), Description)


def test_nothing_is_fetched_for_a_command_of_a_denied_kind(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1), kinds=["cox", "describe"])
    assert site.describe(MOMENTS, command=COMMAND).reason is Code.KIND_DENIED


@pytest.mark.parametrize(
    ("typed", "expanded", "is_step"),
    [
        ("y ~ .", "y ~ a + b + c", True),
        ("y ~ log(a) + a:b + .", "y ~ log(a) + a:b + a + b + c", True),
        ("y ~ .^2", "y ~ (a + b + c)^2", True),
        ("y ~ g * .", "y ~ g * (a + b)", True),
        ("y ~ .", "y ~ a + I(b > 3)", False),
        ("y ~ .", "y ~ a * b", False),
        ("y ~ .", "z ~ a + b", False),
        ("y ~ .", "y ~ a + offset(b)", False),
        ("y ~ log(a) + .", "y ~ b + c", False),
        ("y ~ a", "y ~ a + b", False),
    ],
)
def test_a_dot_stands_only_for_plain_columns(typed, expanded, is_step):
    command = Command(b"", make_fit(typed, lambda: ANY_COLUMNS), task := make_fit(expanded))
    assert (step_of(Job(b"", "ada", ("s",), 1, task, command=command)) is not None) == is_step


def test_a_table_of_all_columns_takes_no_expression():
    draft = DescribeColumns((Column("."),))
    for variable, step in (("a", 1), ("log(a)", None)):
        task = DescribeColumns((parse_expression(variable),))
        assert step_of(Job(b"", "ada", ("s",), 1, task, command=Command(b"", draft, task))) == step


def test_the_operator_is_shown_every_term_of_a_draft():
    def shown(formula):
        return describe_command(Command(b"", draft := make_fit(formula, lambda: ANY_COLUMNS), draft))

    assert shown("y ~ .").startswith("y ~ . (")
    assert "log(a)" in shown("y ~ . + `..`:log(a)")
    assert "scale(pay)" in shown("y ~ a + scale(pay) - scale(pay)")


def test_a_dot_does_not_let_one_term_come_with_many_constants():
    draft = make_fit("y ~ I(a > mean(a)) + .", lambda: ANY_COLUMNS)

    def with_mean(value):
        def fill(expr):
            return expr.with_arguments({".value": Number(value)}) if spell(expr) == "mean(a)" else expr

        return rewrite(draft.formula.variables[0], fill)

    task = replace(draft, formula=replace(draft.formula, variables=(with_mean(1.0), with_mean(2.0), Column("b"))))
    assert step_of(Job(b"", "ada", ("s",), 1, task, command=Command(b"", draft, task))) is None
