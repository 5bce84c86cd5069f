"""Times to events, and what R makes of them."""

import json

import numpy as np
import pandas as pd

from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.options import make_fit
from support import ROOT, RULES
from tests.harness.in_process import Pool, Site, federate, piece_of

R = json.loads((ROOT / "tests/data/cox_reference.json").read_text())
DATA = pd.read_csv(ROOT / "tests/data/cox_reference.csv")
CENTRES = [rows for _, rows in DATA.groupby("centre")]


def cohort(rows, seed, leaving=900.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 10, rows), "pay": rng.normal(50, 10, rows), "id": np.arange(rows)})
    frame["arm"] = rng.choice(["a", "b"], rows)
    failure = rng.exponential(1_000 / np.exp(0.03 * (frame.age - 60) + 0.4 * (frame.arm == "b")))
    censoring = rng.exponential(leaving, rows)
    return frame.assign(time=np.minimum(failure, censoring), event=(failure <= censoring).astype(int))


def parties(task, frames, rules=RULES, pool=False, unit=None):
    sites = [Site(f"s{number}", task, [piece_of(frame, unit=unit)], rules) for number, frame in enumerate(frames)]
    return [Pool("pool", sites)] if pool else sites


def cox(frames, formula, rules=RULES, pool=False, unit=None, **options):
    fit = make_fit(formula, family="cox", **options)
    return federate(fit, parties(fit, frames, rules, pool, unit))


def curves(frames, formula, rules=RULES, pool=False, unit=None, **options):
    task = make_survival(formula, **options)
    return federate(task, parties(task, frames, rules, pool, unit))


def kaplan_meier(frame, time):
    """Return survival, and the number at risk, straight from the definition."""
    start = frame.start.to_numpy() if "start" in frame else np.full(len(frame), -np.inf)
    stop = frame.time.to_numpy()
    times, events = np.unique(stop[(frame.event == 1) & (stop <= time)], return_counts=True)
    times = np.append(times, time)
    at_risk = np.sort(start).searchsorted(times) - np.sort(stop).searchsorted(times)
    return np.prod(1 - events / at_risk[:-1]), at_risk[-1]
