"""Rows in groups within five sites, and what R makes of them."""

import json

import numpy as np
import pandas as pd
import pytest

from smr_common.protocol.options import make_fit
from support import ROOT, RULES, column
from tests.harness.in_process import Pool, Site, federate, piece_of

EXPECTED = json.loads((ROOT / "tests/data/grouped.json").read_text())
ROWS = pd.read_csv(ROOT / "tests/data/grouped.csv.gz")
FRAMES = dict(list(ROWS.groupby("site")))


def parties_of(frames, formula, pooled=False, rules=RULES, unit=None, **options):
    """Each site has two pieces, so that groups span them."""
    fit = make_fit(formula, **options)
    named = frames if isinstance(frames, dict) else {f"s{number}": frame for number, frame in enumerate(frames)}
    sites = [
        Site(name, fit, [piece_of(part, unit=unit) for part in (frame[::2], frame[1::2])], rules)
        for name, frame in named.items()
    ]
    return fit, [Pool("pool", sites)] if pooled else sites


def fitted(*arguments, **options):
    return federate(*parties_of(*arguments, **options))


def answers_to(party, subject):
    return [(q, a.arrays) for q, a in party.answers if getattr(q, "subject", "") == subject]


def assert_as_in_r(result, expected, tolerance=1e-3):
    errors = np.array(expected["std_error"])
    assert np.abs((column(result, "estimate") - expected["estimate"]) / errors).max() < tolerance
    assert column(result, "std_error") == pytest.approx(errors, rel=tolerance)
    for name in expected.keys() & {"aic", "deviance", "null_deviance", "theta"}:
        assert result[name] == pytest.approx(expected[name], rel=1e-6), name
    assert result["converged"]
    assert result["rounds"] <= 9


def title(case):
    return f"{case['formula']} {' '.join(map(str, case['options'].values()))}"


def balanced(groups, size, seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    x, effect = rng.normal(size=len(g)), rng.normal(size=groups)[g]
    event = rng.random(len(g)) < 1 / (1 + np.exp(-x - effect))
    return pd.DataFrame({"g": g, "x": x, "y": x + effect + rng.normal(size=len(g)), "event": event * 1})
