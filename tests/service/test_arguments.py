import os
import subprocess

import pytest

from tests.harness.cluster import command

LATIN_1 = os.fsdecode("größe".encode("latin-1"))


@pytest.mark.parametrize(
    "words",
    [
        ("smr-server", "fit", f"y ~ {LATIN_1}"),
        ("smr-server", "fit", "y ~ x", f"--where={LATIN_1} > 1"),
        ("smr-server", "simulate", "y ~ x", "--data", ".", "--data", LATIN_1),
        ("smr-server", "init", "--host", LATIN_1),
        ("smr-server", "revoke", LATIN_1),
        ("smr-client", "audit", "--job", LATIN_1),
        ("smr-client", "--data", LATIN_1),
    ],
    ids=lambda words: words[1],
)
def test_an_argument_that_is_not_utf8_is_refused_by_name(tmp_path, words):
    done = subprocess.run(command(*words, "--home", "home"), capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert r"gr\xf6\xdfe" in done.stderr
    assert "is not UTF-8" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_aggregators_paths_may_hold_any_bytes(tmp_path):
    for words in (("init", "--host", "127.0.0.1"), ("backup", f"{LATIN_1} copy")):
        subprocess.run(command("smr-server", *words, "--home", LATIN_1), cwd=tmp_path, check=True)
    assert (tmp_path / f"{LATIN_1} copy/server.db").stat().st_size > 0
