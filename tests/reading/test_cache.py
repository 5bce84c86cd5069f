import os
import shutil

import numpy as np
import pytest

from played import SiteUnderTest
from smr_client.cache.disk import bytes_under
from smr_common.protocol.agreement import agree
from smr_common.protocol.messages import Describe, Represent, Summary
from smr_common.refusals import Code
from support import patients, write_site


@pytest.fixture
def site(tmp_path):
    return SiteUnderTest(tmp_path, patients(2_000, 1))


def parsed(site):
    return {path: path.stat().st_mtime_ns for path in (site.home / "cache").rglob("*.arrow")}


def test_a_file_is_parsed_once_into_a_private_folder_and_again_when_it_changes(site):
    site.describe("score ~ age")
    first = parsed(site)
    site.restart()
    site.describe("event ~ dose")
    assert parsed(site) == first != {}
    assert (site.home / "cache").stat().st_mode & 0o777 == 0o700

    path, before = site.data / "data.csv", (site.data / "data.csv").stat()
    path.write_text(path.read_text().replace("control", "placebo"))  # The same size, and below the same time.
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "placebo" in site.describe("score ~ arm").variables[0].levels
    assert not parsed(site).keys() & first.keys()


def test_the_cache_is_safe_to_delete_in_the_middle_of_a_job(site):
    site.first_round("score ~ age + arm")
    before = site.next_round(np.zeros(4)).representatives
    shutil.rmtree(site.home / "cache")
    assert site.next_round(np.zeros(4)).representatives.x.tolist() == before.x.tolist()


def test_a_damaged_entry_is_made_again(site):
    site.describe("score ~ age")
    for path in parsed(site):
        path.write_bytes(path.read_bytes()[:500])
    assert site.describe("score ~ age").rows == 2_000


def test_the_cache_keeps_to_its_bound(site):
    site.restart(cache_bytes=20_000)
    assert site.describe("score ~ age").reason is Code.DISK_FULL
    assert bytes_under(site.home / "cache") <= 20_000


def test_a_file_that_changes_during_a_job_does_not_affect_it_or_fails_it_by_name(site, capsys):
    description = site.describe("score ~ age")
    job, plan = site.current, agree(site.current.job.task, {"s": description}, 1)
    write_site(site.data, patients(900, 2))
    assert site.ask(job, 1, Represent(plan, 1, None)).representatives.records_in_blocks().sum() == 2_000
    assert site.ask(site.job("score ~ age"), 0, Describe()).rows == 900
    assert isinstance(site.ask(job, 2, Represent(plan, 2, np.zeros(2))), Summary)
    site.restart()
    assert site.ask(job, 3, Represent(plan, 3, np.zeros(2))).reason is Code.DATA_CHANGED
    assert "Changed since the job began: data.csv" in capsys.readouterr().err


def test_a_wide_factor_is_kept_as_codes(tmp_path):
    frame = patients(20_000, 3).assign(clinic=lambda f: "c" + (f.index % 200).astype(str))
    site = SiteUnderTest(tmp_path, frame)
    assert site.first_round("event ~ clinic + age", family="binomial").representatives.x.shape[1] == 201
    assert bytes_under(site.home / "cache" / "jobs") < 40 * len(frame)  # A dense design has 1,608 bytes a row.
