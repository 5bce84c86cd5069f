"""The quick way to read `fit`'s arguments agrees with Typer's parser, or leaves them to it."""

import functools
import random

import pytest
import typer
from typer.testing import CliRunner

from smr_common.option_fields import options_of
from smr_common.protocol.fit import Fit
from smr_common.runtime.arguments import read_plainly
from smr_server._cli.fitting import fit

FLAGS = [f"--{name.replace('_', '-')}" for name in (*options_of(Fit), "spec", "sites", "timeout", "report", "home")]
VALUES = ["binomial", "3", "007", "0.9", "a b", "/", "~/x", "", "-1", "1e-3", "٣", "--json"]
ODD = ["--json", "--detach", "--help", "--", "--seed=3", "--famly", "extra"]


def by_typer(words):
    calls = []
    app = typer.Typer()
    app.command()(functools.wraps(fit)(lambda **given: calls.append(given)))
    CliRunner().invoke(app, words)
    return calls[0] if calls else None


@pytest.mark.parametrize("home", ["", "/somewhere"])
def test_it_reads_what_typer_would(monkeypatch, home):
    monkeypatch.setenv("SMR_HOME", home)
    rng, read = random.Random(home), 0
    while read < 25:
        parts = [[rng.choice(FLAGS), rng.choice(VALUES)] for _ in range(rng.randrange(4))]
        parts += [["y ~ x"], rng.sample(ODD, rng.randrange(2))]
        words = [word for part in rng.sample(parts, len(parts)) for word in part]
        if (given := read_plainly(fit, words)) is not None:
            read += 1
            assert given == by_typer(words), words


def test_it_takes_an_ordinary_fit_and_no_plea_for_help():
    given = read_plainly(fit, ["y ~ x", "--family", "binomial", "--json", "--timeout", "60"])
    assert (given["formula"], given["family"], given["as_json"], given["timeout"]) == ("y ~ x", "binomial", True, 60)
    assert read_plainly(fit, ["--help"]) is read_plainly(fit, ["y ~ x", "--blocks", "few"]) is None
