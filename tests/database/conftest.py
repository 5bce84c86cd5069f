import os

import pytest

from tests.harness.postgres import Postgres, programs


@pytest.fixture(scope="session")
def postgres():
    if not programs() and not os.environ.get("CI"):
        pytest.skip("Install PostgreSQL's server to test against it.")
    with Postgres(timezone="Europe/Berlin") as server:
        yield server


@pytest.fixture(params=[True, False], ids=["adbc", "psycopg"])
def arrow(request):
    return request.param
