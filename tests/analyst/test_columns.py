"""`columns` lists what it can."""

import json

import numpy as np
import pandas as pd
import pytest

import smr_server
from support import write_site
from tests.harness.released import ReleasedCluster


def frame(**columns):
    return pd.DataFrame({name: np.resize(values, 60) for name, values in columns.items()})


def add_sites(cluster):
    truths = [True, False]
    cluster.add_site("a", write_site(cluster.root / "a-data", frame(p=truths, q=truths, r=truths, s=["yes", "no"])))
    other = frame(p=["yes", "no"], q=["mild", "severe"], r=[0, 1], s=[0, 1])
    cluster.add_site("b", write_site(cluster.root / "b-data", other))
    for name in ("away", "broken"):
        cluster.add_site(name, write_site(cluster.root / f"{name}-data", other))
    cluster.wait_online()
    cluster.stop("away")
    (cluster.root / "broken-data/dataset.yaml").write_text("nonsense: 1")


def listing(cluster):
    add_sites(cluster)
    done = cluster.server("columns", "--json")
    assert done.returncode == 0
    assert "Site away did not answer (offline)" in done.stderr
    assert "Site broken refused" in done.stderr
    columns = json.loads(done.stdout)
    assert [list(column["kinds"]) for column in columns] == [["a", "b"]] * 4
    return {column["name"]: column["disagree"] for column in columns}


def test_sites_that_do_not_answer_are_named_and_kinds_disagree_only_where_a_fit_fails(cluster):
    assert listing(cluster) == {"p": False, "q": True, "r": False, "s": True}
    with smr_server.connect(cluster.home) as federation:
        with pytest.warns(UserWarning, match="Site broken refused"):
            assert len(federation.columns(sites="a,broken")) == 4
        with pytest.raises(smr_server.SmrError, match="Site broken refused"):
            federation.columns(sites="broken")


def test_so_they_are_with_a_released_aggregator(tmp_path, release):
    with ReleasedCluster(tmp_path, release) as cluster:
        assert listing(cluster) == {"p": False, "q": False, "r": False, "s": True}
