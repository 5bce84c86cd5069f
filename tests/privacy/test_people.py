"""With `unit` in dataset.yaml, what many rows of one person would get past a rule is stopped by it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_common.protocol.messages import Describe, Description, Notice, Summary
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code, Hold, Refusal
from support import RULES, assert_matches, pooled, write_site
from tests.harness.in_process import Site, federate, piece_of


def visits(people=150, each=20, seed=0):
    """In random order. A person keeps their `height` and `sex`."""
    rng = np.random.default_rng(seed)
    who = rng.permutation(np.repeat(np.arange(people), each))
    frame = pd.DataFrame(
        {"patient": [f"P{n:03}" for n in who], "height": 150 + who / 4, "x": rng.normal(size=len(who))}
    )
    frame["sex"] = np.where(who % 2, "f", "m")
    return frame.assign(pay=rng.normal(5 + frame.x), ill=rng.binomial(1, 0.4, len(who)))


def site_with(root, frame, unit="patient", **policy):
    """Each person's rows lie in three files, and no job may use the column that names them."""
    site = SiteUnderTest(root, denied_columns=["patient"], **policy)
    for start in range(3):
        write_site(site.data, frame[start::3], f"{start}.csv")
    if unit:
        (site.data / "dataset.yaml").write_text(f"unit: {unit}")
    return site


def one(frame):
    return frame.patient == "P007"


BREACHES = {
    "block size": (lambda f: f, "pay ~ x", {"where": "height == 151.75"}, Code.MIN_BLOCK_ROWS),
    "level": (lambda f: f.assign(g=np.where(one(f), "rare", f.sex)), "pay ~ g", {}, Code.MIN_CELL_ROWS),
    "cases": (lambda f: f.assign(ill=one(f) * 1), "ill ~ x", {"family": "binomial"}, Code.MIN_CELL_ROWS),
    "parameters": (
        lambda f: f[f.height < 155.5],
        "pay ~ x * sex * height",
        {},
        Code.MIN_ROWS_PER_PARAMETER,
    ),
    "weight": (lambda f: f.assign(w=np.where(one(f), 100, 1)), "pay ~ x", {"weights": "w"}, Code.MAX_ROW_SHARE),
    "residual": (lambda f: f.assign(pay=f.pay + 1e3 * one(f)), "pay ~ x", {}, Code.MAX_ROW_SHARE),
    "leverage": (lambda f: f.assign(z=f.x / 1e3 + one(f)), "pay ~ z", {}, Code.MAX_LEVERAGE),
    "sandwich": (lambda f: f.assign(pay=f.pay + 58 * one(f)), "pay ~ x", {"robust": True}, Code.MAX_ROW_SHARE),
}


@pytest.mark.parametrize("rule", BREACHES)
def test_one_persons_visits_pass_as_rows_and_not_as_people(tmp_path, rule):
    change, formula, options, code = BREACHES[rule]
    frame = change(visits())
    assert isinstance(site_with(tmp_path / "rows", frame, None).first_round(formula, **options), Summary)
    site = site_with(tmp_path / "people", frame)
    assert site.first_round(formula, **options).reason is code


def pool_with(root, frame, unit="patient"):
    """A third of the people at each member. All three call theirs P000, P001 and so on."""
    number = frame.patient.str[1:].astype(int)
    parts = [frame[number % 3 == n].assign(patient=(number // 3).map("P{:03}".format)) for n in range(3)]
    pool = PoolUnderTest(root, parts, denied_columns=["patient"])
    for site in pool.sites.values() if unit else ():
        (site.data / "dataset.yaml").write_text(f"unit: {unit}")
    return pool


@pytest.mark.parametrize("rule", BREACHES)
def test_nor_do_they_pass_in_a_pool(tmp_path, rule):
    change, formula, options, code = BREACHES[rule]
    assert pool_with(tmp_path, change(visits())).first_round(formula, **options).reason is code


def test_people_at_different_members_are_different_people(tmp_path):
    assert pool_with(tmp_path / "21", visits(21)).run("pay ~ x")["rows"] == 420
    assert pool_with(tmp_path / "19", visits(19)).run("pay ~ x").reason is Code.MIN_BLOCK_ROWS


def test_a_pools_ledger_counts_people_even_if_one_member_alone_names_them(tmp_path):
    pool = pool_with(tmp_path, visits(), None)
    (pool.sites["m1"].data / "dataset.yaml").write_text("unit: patient")
    assert isinstance(pool.describe("pay ~ x"), Description)
    assert pool.describe("pay ~ x", where="height != 151.75") == Notice(Hold.SIMILAR_ROWS)


@pytest.mark.parametrize("method", ["smr-exact", "smr", "mr"])
@pytest.mark.parametrize("seed", range(3))
def test_every_block_obeys_the_rules_in_people(method, seed):
    frame = visits(400, 6, seed)
    frame["pay"] += np.random.default_rng(seed).standard_t(2, 400)[pd.factorize(frame.patient)[0]]
    fit = make_fit("pay ~ height + x + sex", method=method, blocks=64)
    site = Site("s", fit, [piece_of(frame[start::4], unit="patient") for start in range(4)], RULES)
    federate(fit, [site])
    blocks, beta = (
        site.work.reduction.blocks,
        next(q.beta for q, _ in site.answers[::-1] if hasattr(q, "round") and q.round),
    )
    rows = pd.concat(
        pd.DataFrame(
            {"x": (r := s.stored.load()).numbers[1], "block": np.repeat(s.labels, np.diff(s.starts, append=len(r)))}
        )
        for s in blocks.shards
    ).merge(frame, on="x")
    assert len(rows) == len(frame) and rows.block.nunique() > 3
    assert rows.groupby("block").patient.nunique().min() >= 40
    assert rows.groupby(["block", "sex"]).patient.nunique().min() >= 3
    if beta is not None:
        rows["load"] = abs(rows.pay - beta[0] - beta[1] * rows.height - beta[2] * rows.x - beta[3] * (rows.sex == "m"))
        loads = rows.groupby(["block", "patient"]).load.sum().groupby("block")
        assert (loads.max() / loads.sum()).max() <= 1 / 3


def test_a_persons_leverage_is_the_top_eigenvalue_of_their_part_of_the_hat_matrix():
    frame = visits(25, 8).assign(z=lambda f: f.x**2 + 4 * one(f))
    fit = make_fit("pay ~ x + z + height + sex")
    site = Site("s", fit, [piece_of(frame[start::3], unit="patient") for start in range(3)], RULES)
    federate(fit, [site])
    release, _ = site.pipeline.offline(2, site.answers[-1][0], site.policy)
    q = np.linalg.qr(np.column_stack([np.ones(200), frame.x, frame.z, frame.height, frame.sex == "m"]))[0]
    expected = max(np.linalg.norm(q[frame.patient == name], 2) ** 2 for name in set(frame.patient))
    assert release.evidence.leverage.largest == pytest.approx(expected)


def test_the_fit_is_still_that_of_all_rows():
    frames = [visits(seed=seed) for seed in range(2)]
    fit = make_fit("ill ~ x + height + sex", family="binomial")
    sites = [Site(f"s{n}", fit, [piece_of(frame, unit="patient")], RULES) for n, frame in enumerate(frames)]
    reference = pooled("ill ~ x + height + sex", pd.concat(frames, ignore_index=True), sm.families.Binomial())
    assert_matches(federate(fit, sites), reference)


@pytest.mark.parametrize(
    ("where", "held"),
    [("height != 151.75", True), ("height > 150.25 | x > 0", True), ("height > 151.5", False)],
    ids=["one person", "some visits of two", "seven people"],
)
@pytest.mark.parametrize("rewritten", [False, True])
def test_the_ledger_counts_the_people_by_whom_two_jobs_differ(tmp_path, where, held, rewritten):
    frame = visits()
    for unit in (None, "patient"):
        site = site_with(tmp_path / str(unit), frame, unit)
        assert isinstance(site.describe("pay ~ x"), Description)
        for start in range(3) if rewritten else ():
            write_site(site.data, frame.assign(added=1)[start::3], f"{start}.csv")
        site.restart()
        assert (site.describe("pay ~ x", where=where) == Notice(Hold.SIMILAR_ROWS)) == (held and unit is not None)


@pytest.mark.parametrize(
    ("unit", "change"),
    [
        ("patient_id", lambda f: f),
        ("patient", lambda f: f.assign(patient=np.nan)),
        ("patient", lambda f: f.assign(patient=f.patient.mask(f.index == 40))),
        ("patient", lambda f: f.assign(patient=f.height.mask(f.index == 40))),
        ("''", lambda f: f),
        ("", lambda f: f),
    ],
    ids=["unknown", "empty", "one missing", "one number missing", "no name", "nothing"],
)
def test_a_unit_that_cannot_be_used_stops_every_model(tmp_path, unit, change):
    site = site_with(tmp_path, change(visits(30)))
    (site.data / "dataset.yaml").write_text(f"unit: {unit}")
    reply = site.describe("pay ~ x")
    assert (reply.reason, reply.column, reply.nearest) == (Code.BAD_DATASET_FILE, "", "")


def test_a_file_without_the_column_stops_every_model(tmp_path):
    site = site_with(tmp_path, visits(30))
    write_site(site.data, visits(30).drop(columns="patient"), "more.csv")
    assert site.describe("pay ~ x").reason is Code.BAD_DATASET_FILE


def test_a_kind_of_job_that_does_not_count_people_is_refused(monkeypatch):
    site = Site("s", make_fit("pay ~ x"), [piece_of(visits(30), unit="patient")], RULES)
    monkeypatch.setattr(type(site.work), "counts_people", False)
    assert isinstance(reply := site.answer(Describe()), Refusal) and reply.reason is Code.METHOD_DENIED
