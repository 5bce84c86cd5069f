"""A declared order of levels reaches the fit, from real files through the sites' descriptions."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import statsmodels.api as sm

from played import SiteUnderTest
from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_client.party import Party
from smr_client.pipeline import Pipeline
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.formula.orders import merge_orders
from smr_common.runtime.documents import to_json
from support import RULES, assert_matches, make_fit, patients, pooled
from tests.harness.in_process import Pool, Site, run_job

ARMS, STATES = ["low", "control", "high"], ["well", "ill"]
FRAME = patients(1_800, 4).assign(state=lambda frame: np.take(STATES, frame.event))
PARTS = [FRAME.iloc[start::3] for start in range(3)]


def declared(frame, arms=ARMS):
    return frame.assign(arm=pd.Categorical(frame.arm, arms), state=pd.Categorical(frame.state, STATES))


def site_on_files(folder, name, task, frame):
    (folder / name).mkdir(exist_ok=True)
    frame.to_parquet(folder / name / "t.parquet", index=False)
    dataset = Dataset(folder / name, Cache(folder / f"cache-{name}", 10**9, LocalThreads()), LocalThreads())
    site = Site(name, task, [], RULES)
    site.pipeline = Pipeline(task, FolderTable(dataset, dataset.snapshot(), "job"), Party(name))
    site.work = site.pipeline.work
    return site


def fit(folder, frames, formula, **options):
    task = make_fit(formula, **options)
    return run_job(task, [site_on_files(folder, f"s{number}", task, frame) for number, frame in enumerate(frames)])


def test_the_event_and_the_reference_level_are_the_declared_ones(tmp_path):
    result = fit(tmp_path, map(declared, PARTS), "state ~ arm + age", family="binomial")
    assert_matches(to_json(result), pooled("event ~ arm + age", declared(FRAME), sm.families.Binomial()))
    assert "The event is 'ill', against 'well'." in result.text()
    assert not result.warnings


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("factor(arm)", ARMS),
        ("as.factor(arm)", ARMS),
        ('relevel(factor(arm), "high")', ["high", "low", "control"]),
        ("relevel(arm, 2)", ["control", "low", "high"]),
        ('factor(arm, levels = c("high", "control", "low"))', ["high", "control", "low"]),
        ("as.character(arm)", sorted(ARMS)),
        ("interaction(arm, state)", [f"{arm}.{state}" for state in STATES for arm in ARMS]),
    ],
)
def test_functions_of_a_factor_order_its_levels_as_r_does(tmp_path, term, levels):
    assert list(fit(tmp_path, map(declared, PARTS), f"score ~ {term}").levels.values()) == [tuple(levels)]


def test_sites_that_hold_some_levels_each_give_the_whole_order(tmp_path):
    frames = [declared(part[part.arm.isin(arms)]) for part, arms in zip(PARTS, (ARMS[:2], ARMS[1:]), strict=False)]
    result = fit(tmp_path, frames, "score ~ arm")
    assert (result.levels["arm"], result.warnings) == (tuple(ARMS), ())


def test_a_site_that_declares_nothing_follows_with_a_warning(tmp_path):
    result = fit(tmp_path, [declared(PARTS[0]), PARTS[1]], "score ~ arm")
    assert result.levels["arm"] == tuple(ARMS)
    assert "low, control, high; the files of s1 declare another order, or none" in result.warnings[0]


def test_declared_orders_that_conflict_stop_the_fit_until_the_formula_chooses(tmp_path):
    frames = [declared(PARTS[0]), declared(PARTS[1], ARMS[::-1])]
    with pytest.raises(SmrError, match=r"site s\d puts '\w+' before '\w+', but site s\d puts") as caught:
        fit(tmp_path, frames, "score ~ arm")
    assert "factor(arm, levels = c(...))" in caught.value.message
    assert fit(tmp_path, frames, 'score ~ factor(arm, levels = c("low", "high", "control"))').converged


@pytest.mark.parametrize(
    ("response", "line"),
    [
        ("event", "TRUE or 1, against"),
        ("I(event > 0)", "TRUE or 1, against"),
        ("word", "'yes', against 'no'"),
        ("cbind(event, 1 - event)", "what the first"),
    ],
)
def test_the_event_is_always_printed(tmp_path, response, line):
    frame = FRAME.assign(word=np.take(["no", "yes"], FRAME.event))
    assert f"The event is {line}" in fit(tmp_path, [frame], f"{response} ~ age", family="binomial").text()


def fit_pool(folder, frames, formula, **options):
    task = make_fit(formula, **options)
    members = [site_on_files(folder, f"s{number}", task, frame) for number, frame in enumerate(frames)]
    return run_job(task, [Pool("pool", members)])


def test_a_pool_joins_its_members_orders(tmp_path):
    some = [declared(part[part.arm.isin(arms)]) for part, arms in zip(PARTS, (ARMS[:2], ARMS[1:]), strict=False)]
    result = fit_pool(tmp_path, [*some, PARTS[2]], "state ~ arm", family="binomial")
    whole = declared(pd.concat([*some, PARTS[2]]))
    assert_matches(to_json(result), pooled("event ~ arm", whole, sm.families.Binomial()))


def test_a_pool_whose_members_declare_different_orders_refuses(tmp_path):
    frames = [declared(PARTS[0]), declared(PARTS[1], sorted(ARMS)), PARTS[2]]
    with pytest.raises(SmrError, match="ambiguous-levels"):
        fit_pool(tmp_path, frames, "score ~ arm")
    assert fit_pool(tmp_path, frames, 'score ~ factor(arm, levels = c("low", "high", "control"))').converged


def test_the_order_that_leaves_a_site_tells_nothing_of_its_first_row_or_of_unused_labels(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME[:0])
    first_is_low = FRAME.sort_values("arm", ascending=False)
    encoded = pa.table({"score": first_is_low.score, "arm": pa.array(first_is_low.arm).dictionary_encode()})
    pq.write_table(encoded, site.data / "t.parquet")
    assert site.describe("score ~ arm").variables[0].levels == tuple(sorted(ARMS))
    (site.data / "t.parquet").unlink()
    coded = FRAME[["score"]].assign(arm=FRAME.arm.map(ARMS.index))
    pyreadstat.write_dta(
        coded, str(site.data / "t.dta"), variable_value_labels={"arm": dict(enumerate([*ARMS, "secret"]))}
    )
    assert site.describe("score ~ arm").variables[0].levels == tuple(ARMS)


@pytest.mark.parametrize("seed", range(20))
def test_a_merged_order_keeps_every_part_of_one_true_order(seed):
    rng = np.random.default_rng(seed)
    truth = rng.permutation(list("abcdefgh")).tolist()
    parts = {str(number): [level for level in truth if rng.random() < 0.5] for number in range(4)}
    merged = merge_orders(parts)
    assert all([level for level in merged if level in part] == part for part in parts.values())
