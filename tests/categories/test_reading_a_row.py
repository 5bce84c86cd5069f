"""An aggregator chooses coefficients at which the sums of a model of categories would be those of one row."""

from itertools import product

import numpy as np
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_common.kinds.ordinal.releases import ODDS
from smr_common.protocol.agreement import agree
from smr_common.protocol.category_sums import CATEGORIES
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.score_representatives import SANDWICH, derivatives
from smr_common.refusals import Code
from support import patients, thirds

ROWS = patients(300, 5).assign(grade=lambda rows: np.digitize(rows.score, [-1, 0]))
ROWS.loc[0, ["dose", "grade"]] = 7.5, 0  # Just beyond all the others.
# At these, only the row with the largest dose has any weight or residual left for the first category's predictor.
AIMED = {"multinomial": np.array([-75.0, 10, 0, 0]), "ordinal": np.array([-52.0, -400, 300])}


def started(party, family, **options):
    description = party.describe("grade ~ dose", family=family, **options)
    party.plan, party.round = agree(party.current.job.task, {"party": description}, 1), 1
    assert isinstance(party.ask(party.current, 1, Query(party.plan, 1, CATEGORIES)), Sums)
    return party


def test_without_the_rule_the_information_gives_a_row(tmp_path):
    site = started(SiteUnderTest(tmp_path, ROWS, max_row_share=1, max_leverage=1), "multinomial")
    information = derivatives(site.next_round(AIMED["multinomial"]).representatives, AIMED["multinomial"])[1]
    assert information[0, 1] / information[0, 0] == pytest.approx(ROWS.dose.max(), abs=1e-3)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(("family", "subject"), [*product(AIMED, ["", SANDWICH]), ("ordinal", ODDS)])
def test_no_release_can_be_aimed_at_a_row(tmp_path, family, subject, pooled):
    party = started(
        PoolUnderTest(tmp_path, thirds(ROWS)) if pooled else SiteUnderTest(tmp_path, ROWS), family, robust=True
    )
    beta = AIMED[family]
    answer = party.ask(party.current, 2, Query(party.plan, 0, subject, (beta,))) if subject else party.next_round(beta)
    assert answer.reason in (Code.MAX_ROW_SHARE, Code.OUT_OF_DOMAIN)


def test_a_category_whose_weight_is_one_rows_is_refused(tmp_path):
    site = SiteUnderTest(tmp_path, ROWS.assign(w=np.where((ROWS.grade == 0) & (ROWS.index > 0), 1e-6, 1.0)))
    description = site.describe("grade ~ 1", family="multinomial", weights="w")
    plan = agree(site.current.job.task, {"s": description}, 1)
    assert site.ask(site.current, 1, Query(plan, 1, CATEGORIES)).reason is Code.MAX_ROW_SHARE
