"""A site with more people than buckets compares sketches that different passes made, some before a restart."""

import shutil

import numpy as np
import pandas as pd
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.cache.disk import bytes_under
from smr_client.cache.store import Snapshot
from smr_common.protocol.messages import Description, Notice
from smr_common.refusals import Hold
from support import thirds

ROWS = 250_000
SINGLES_OUT = Notice(Hold.SINGLES_OUT)
BELOW, ABOVE = (f"pay ~ I(height > {height})" for height in (171.25, 171.35))


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    height = rng.normal(171, 9, ROWS).round()
    height[-7] = 171.3
    columns = {"age": rng.integers(20, 70, ROWS), "pay": rng.uniform(20, 90, ROWS).round(3)}
    return pd.DataFrame({"height": height, "person": np.arange(ROWS) // 2, **columns})


@pytest.fixture
def site(tmp_path, frame):
    site = SiteUnderTest(tmp_path)
    frame.to_parquet(site.data / "data.parquet")  # Its rows are then one piece.
    return site


def is_released(party, formula, **options):
    return isinstance(party.describe(formula, **options), Description)


@pytest.mark.parametrize("settings", ["", "unit: person"])
def test_many_other_terms_do_not_hide_a_pair_of_cut_offs(site, settings):
    """The more vectors a pass sketches, the fewer rows it takes at a time."""
    if settings:
        (site.data / "dataset.yaml").write_text(settings)
    padding = f"cut(age, c(0, {', '.join(map(str, range(21, 68, 2)))}, 99))"
    assert is_released(site, BELOW)
    assert site.describe(f"{ABOVE} + {padding}") == SINGLES_OUT
    assert is_released(site, f"pay ~ I(height > 180.5) + {padding}")


def stored(site):
    return sorted(path for path in (site.home / "cache/derived").rglob("*") if path.is_file())


def columns_read(party, formula, monkeypatch):
    """Return the answer, and the columns that any site read for it."""
    read, pieces = set(), Snapshot.pieces
    monkeypatch.setattr(Snapshot, "pieces", lambda snapshot, names: read.update(names) or pieces(snapshot, names))
    return party.describe(formula), read


@pytest.mark.parametrize("is_pool", [False, True])
def test_after_a_restart_no_earlier_job_is_sketched_again(tmp_path, frame, monkeypatch, is_pool):
    rows = frame[-15_000:]
    party = PoolUnderTest(tmp_path, thirds(rows)) if is_pool else SiteUnderTest(tmp_path, rows)
    assert is_released(party, BELOW) and is_released(party, "pay ~ I(height > 165) + I(age > 40)")
    assert party.describe(ABOVE) == SINGLES_OUT
    party.restart()
    assert columns_read(party, ABOVE, monkeypatch) == (SINGLES_OUT, {"pay", "height"})


def test_a_pool_begins_afresh_if_one_member_has_lost_its_spans(tmp_path, frame):
    pool = PoolUnderTest(tmp_path, thirds(frame[-15_000:]))
    assert is_released(pool, BELOW)
    shutil.rmtree(pool.sites["m1"].home / "cache")
    pool.restart()
    assert pool.describe(ABOVE) == SINGLES_OUT
    assert is_released(pool, "pay ~ I(age > 40)")


@pytest.mark.parametrize(
    "damage", [lambda data: None, lambda data: data[: len(data) // 2], lambda data: bytes(len(data))]
)
@pytest.mark.parametrize("of_index", [False, True])
def test_damaged_spans_are_worked_out_again(site, damage, of_index):
    assert is_released(site, BELOW) and stored(site)
    for path in (path for path in stored(site) if (path.name == "index") == of_index):
        data = damage(path.read_bytes())
        path.unlink() if data is None else path.write_bytes(data)
    site.restart()
    assert site.describe(ABOVE) == SINGLES_OUT


def test_stored_spans_go_with_the_file_that_they_came_from(site, frame):
    assert is_released(site, BELOW)
    before = stored(site)
    frame[::-1].to_parquet(site.data / "data.parquet")
    site.restart()
    site.dataset.snapshot()
    assert before and not stored(site)
    assert site.describe(ABOVE) == SINGLES_OUT


def test_a_full_cache_stores_no_span_and_misses_no_job(site):
    site.dataset.snapshot()
    site.restart(cache_bytes=(bound := bytes_under(site.home / "cache") + 10_000))
    assert is_released(site, BELOW)
    site.restart(cache_bytes=bound)
    assert site.describe(ABOVE) == SINGLES_OUT
    assert bytes_under(site.home / "cache") <= bound


def test_stored_spans_make_way_for_a_jobs_rows(site):
    assert is_released(site, BELOW) and stored(site)
    site.restart(cache_bytes=bytes_under(site.home / "cache"))
    site.dataset.cache.shard_store("job", 1_000)
    assert not stored(site)
