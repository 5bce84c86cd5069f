"""Whoever knows the covariates and the blocks can solve small blocks for their binary outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import expit

from played import SiteUnderTest
from smr_client.disclosure.releases import SumsRelease
from smr_client.evidence import Evidence
from smr_common.protocol.options import make_fit
from smr_common.refusals import Refusal
from support import RULES

X = [f"x{number}" for number in range(11)]
FORMULA = "y ~ " + " + ".join(X)
OFF = {"min_block_rows_per_parameter": 0}


def cohort():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(1_500, len(X))).round(3), columns=X)
    return frame.assign(y=rng.binomial(1, expit(0.3 * frame.x0)))


def known_blocks(site):
    """Yield each block's covariates, which the attacker is granted, and its outcomes, to mark the attack by."""
    blocks = site.workers[site.current.id]._open[1].work.reduction.blocks
    (shard,) = blocks.shards
    rows = shard.stored.load()
    labels = np.repeat(shard.labels, np.diff(shard.starts, append=len(rows)))
    for label, number in enumerate(blocks.numbers):
        own = rows.take(np.flatnonzero(labels == label))
        yield number, np.vstack([np.ones(len(own)), own.numbers]), own.y


def outcomes_solved(site, table, beta):
    """Count the rows of the blocks in which the shares between 0 and 1 that give the block's score are the outcomes."""
    residuals = table.weight * (table.y - expit(table.x @ beta + table.offset))
    solved = 0
    for number, x, y in known_blocks(site):
        cases = residuals[table.block == number] @ table.x[table.block == number] + x @ expit(beta @ x)
        found = linprog(np.ones(len(y)), A_eq=x, b_eq=cases, bounds=(0, 1))
        solved += len(y) * bool(found.success and np.allclose(found.x, y, atol=1e-3))
    return solved


@pytest.mark.parametrize("method", ["smr-exact", "smr"])
@pytest.mark.parametrize("guarded", [True, False], ids=["default policy", "rule off"])
def test_a_small_blocks_score_gives_its_outcomes(tmp_path, method, guarded):
    site = SiteUnderTest(tmp_path, cohort(), **({} if guarded else OFF))
    site.first_round(FORMULA, family="binomial", method=method, blocks=64)
    beta = np.append(1.0, np.full(len(X), 0.01))
    table = site.next_round(beta).representatives
    solved = outcomes_solved(site, table, beta)
    assert (solved == 0 and table.records.min() >= 120) if guarded else solved > 750


@pytest.mark.parametrize("guarded", [True, False], ids=["default policy", "rule off"])
def test_block_means_of_products_with_the_outcome_give_it_too(tmp_path, guarded):
    frame = cohort()
    ward = frame.index // 24
    site = SiteUnderTest(tmp_path, frame.assign(ward=ward), **({} if guarded else OFF))
    products = "x0 ~ I(y + x0) + " + " + ".join(f"I(y * {x})" for x in X)
    table = site.first_round(products, method="mr", partition="files", by="ward").representatives
    solved = 0
    for _, own in frame.groupby(ward):
        mine = np.isclose(table.y, own.x0.mean(), rtol=1e-9) & (table.records == len(own))
        for sums in table.x[mine, 1:] * len(own) - np.eye(12)[0] * own.x0.sum():
            x = np.vstack([np.ones(len(own)), own[X].to_numpy().T])
            found = linprog(np.ones(len(own)), A_eq=x, b_eq=sums, bounds=(0, 1))
            solved += len(own) * bool(found.success and np.allclose(found.x, own.y, atol=1e-3))
    assert (solved == 0 and table.records.min() >= 130) if guarded else solved > 500


@pytest.mark.parametrize(("rows", "blocks"), [(100, [1]), (239, [1]), (1_500, range(6, 13))])
def test_a_small_site_makes_fewer_blocks_down_to_one(tmp_path, rows, blocks):
    summary = SiteUnderTest(tmp_path, cohort()[:rows]).first_round(FORMULA, family="binomial")
    assert len(summary.representatives.records_in_blocks()) in blocks


def test_smr_exact_asks_for_sixteen_blocks():
    assert make_fit("y ~ x").blocks == 16


def test_the_gate_checks_the_size_of_blocks_itself(tmp_path):
    summary = SiteUnderTest(tmp_path, cohort(), **OFF).first_round(FORMULA, family="binomial", blocks=64)
    rows = summary.representatives.records_in_blocks().astype(float)
    with pytest.raises(Refusal, match="too small for 12 parameters"):
        SumsRelease(summary, Evidence(rows=rows, cells=[], loads=[], leverage=None), "").review(RULES)
