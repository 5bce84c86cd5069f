"""A large site makes one block for smr-exact, and works on its rows where they lie in the cache."""

import pickle
import shutil
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm

from played import SiteUnderTest
from smr_client.blocks import building
from smr_client.cache.disk import bytes_under
from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_client.work.tables import Dataset
from smr_common.protocol.messages import Describe, Represent
from smr_common.refusals import Code
from support import assert_matches, column, fit_in_process, patients, pooled, write_site


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(building, "_LARGE_SITE_ROWS", 1_000)
    monkeypatch.setattr(building, "_LARGE_SITE_CELLS", 0)
    monkeypatch.setattr(building, "ROUGH_FIT_ROWS", 2_500)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("event ~ age + dose", "Binomial"),
        ("visits ~ age * arm + dose", "Poisson"),
        ("score ~ 0 + age + age:dose", "Gaussian"),
        ("event ~ arm", "Binomial"),
        ("score ~ clinic + dose", "Gaussian"),
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_one_block_gives_the_pooled_fit(formula, family, gaps):
    frame = patients(12_000, 1).assign(clinic=lambda f: "c" + (f.index % 12).astype(str))
    frame["dose"] = frame.dose.mask(gaps & (frame.index % 9 == 0))
    halves = [frame[:6_000], frame[6_000:]]
    result, blocked = (fit_in_process(halves, formula, family=family.lower(), **more) for more in ({}, {"blocks": 17}))
    assert [site["blocks"] for site in result["sites"]] == [1, 1] != [site["blocks"] for site in blocked["sites"]]
    assert_matches(result, pooled(formula, frame, getattr(sm.families, family)()))
    assert result["rounds"] <= max(3, blocked["rounds"])


def test_offsets_weights_filters_and_a_sandwich_are_as_with_blocks():
    options = {"family": "poisson", "weights": "dose", "where": "age > 30", "robust": True}
    one, many = (
        fit_in_process([patients(4_000, 2)], "visits ~ log(dose) + offset(age / 50)", **options, **more)
        for more in ({}, {"blocks": 17})
    )
    for name in ("estimate", "std_error"):
        assert column(one, name) == pytest.approx(column(many, name), rel=1e-4)


@pytest.mark.parametrize("term", ["spike", "arm:spike", "offset(spike)"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_quick_bound_on_leverage_misses_no_outlier(tmp_path, term, sign):
    frame = patients(20_000, 3).assign(spike=lambda f: f.dose + sign * 1e4 * (f.index == 77))
    site = SiteUnderTest(tmp_path, frame, check_expressions=False)
    assert site.first_round(f"score ~ age + {term}").reason is Code.MAX_LEVERAGE


def test_plain_columns_are_not_copied_and_outlive_their_files(tmp_path):
    site = SiteUnderTest(tmp_path, patients(5_000, 4))
    site.describe("score ~ age")
    parsed, beta = bytes_under(site.home / "cache"), np.array([0.0, 0.01, 0.1])
    site.first_round("score ~ age + log(dose)")
    job, plan, before = site.current, site.plan, site.next_round(beta).representatives
    sample = 2_500 * 3 * 8
    assert bytes_under(site.home / "cache") - parsed - sample == pytest.approx(5_000 * 8, rel=0.05)  # log(dose)

    site.restart()
    assert site.ask(job, 3, Represent(plan, 3, beta)).representatives.x.tolist() == before.x.tolist()
    shutil.rmtree(site.home / "cache")
    assert site.ask(job, 4, Represent(plan, 4, beta)).representatives.x.tolist() == before.x.tolist()
    write_site(site.data, patients(900, 5))
    assert site.ask(site.job("score ~ age"), 0, Describe()).rows == 900
    assert site.ask(job, 5, Represent(plan, 5, beta)).representatives.x.tolist() == before.x.tolist()


def sent(value):
    return pickle.loads(pickle.dumps(value))  # noqa: S301


class AsOnACluster:
    """Every task and result crosses as bytes, as with Dask."""

    def map(self, function, items):
        return (sent(sent(partial(function, item))()) for item in items)


@pytest.mark.parametrize("settings", ["", "unit: patient"])
def test_rows_in_memory_and_rows_that_workers_map_give_the_same_bits(tmp_path, settings):
    tables = []
    for name, executor, memory in (("here", LocalThreads(), 10**9), ("there", AsOnACluster(), 0)):
        site = SiteUnderTest(tmp_path / name, patients(5_000, 6).assign(patient=np.arange(5_000) % 999))
        (site.data / "dataset.yaml").write_text(settings)
        site.dataset = Dataset(site.data, Cache(site.home / "cache", 10**9, executor, memory), executor)
        tables.append(site.first_round("event ~ age + arm + log(dose)", family="binomial").representatives)
    assert tables[0].x.tolist() == tables[1].x.tolist()
    assert tables[0].records_in_blocks().tolist() == [5_000]
