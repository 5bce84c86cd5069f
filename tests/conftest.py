import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The test workers have the cores.

import pandas as pd
import pytest
from hypothesis import settings

from support import patients, write_site
from tests.harness.cluster import Cluster
from tests.harness.released import NoHistory, Release

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SLOW = ("tests/service/", "tests/analyst/", "tests/studies/")  # Their tests often wait, and others can run meanwhile.


def pytest_collection_modifyitems(items):
    """Begin with the slow files, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(SLOW))


@pytest.fixture(scope="session")
def clinic_frames():
    return {"north": patients(900, 1), "south": patients(700, 2)}


@pytest.fixture(scope="session")
def all_patients(clinic_frames):
    return pd.concat(clinic_frames.values(), ignore_index=True)


@pytest.fixture(scope="session")
def clinics(tmp_path_factory, clinic_frames):
    """Two running sites, shared by the tests that leave them as they were."""
    root = tmp_path_factory.mktemp("clinics")
    with Cluster(root) as cluster:
        for name, frame in clinic_frames.items():
            cluster.add_site(name, write_site(root / f"{name}-data", frame), max_jobs_per_day=10_000)
        cluster.wait_online()
        yield cluster


def unpacked(tmp_path_factory, version):
    try:
        return Release.unpack(tmp_path_factory.mktemp("release"), version)
    except NoHistory as reason:
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return unpacked(tmp_path_factory, "0.1.0")


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return unpacked(tmp_path_factory, "0.2.0")


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as running:
        yield running
