import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from support import ROOT, assert_matches, patients, pooled, write_site

PLANS = ROOT / "tests/studies/plans"
PLAN = """\
version: 1
name: trial
unit: id
variables:
  id: {kind: group}
  age: {kind: number}
  arm: {kind: factor, levels: [low, control]}
  score: {kind: number}
  event: {kind: number}
  absent: {kind: number}
derived:
  band: cut(age, c(-Inf, 50, 60, Inf), labels = c("young", "middle", "aged"))
  wave: sin(age)
subgroups: {older: age > 50}
analyses:
  weighted: {fit: score ~ age, weights: 1 / fitted("chance"), where: older}
  chance: {fit: event ~ arm + band, family: binomial}
  check: {evaluate: chance}
  odd: {fit: score ~ wave}
  lacking: {fit: event ~ absent, family: binomial}
  after: {evaluate: lacking}
  table: {describe: [band], by: arm}
  of_one_person: {fit: score ~ 1, where: id == 0}
"""


def study(*arguments):
    command = [sys.executable, "-m", "smr_server", "study", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_study_matches_the_pooled_fits_and_a_refusal_stops_only_what_depends_on_it(tmp_path):
    frames = [patients(600, seed).assign(id=np.maximum(np.arange(600) - 40, 0)) for seed in (1, 2)]
    folders = [write_site(tmp_path / "data" / f"s{n}", frame) for n, frame in enumerate(frames)]
    (folders[0] / "dataset.yaml").write_text("# Ours\nmissing: [unknown]\n")
    (plan := tmp_path / "plan.yaml").write_text(PLAN)
    before = contents(tmp_path / "data")
    done = study("simulate", plan, "--json", "--data", folders[0], "--data", folders[1])
    printed = json.loads(done.stdout)
    found = printed["analyses"]
    assert (done.returncode, printed["dummy"], contents(tmp_path / "data")) == (1, False, before)
    assert {name: (a["state"], a["error"]["code"]) for name, a in found.items() if a["error"]} == {
        "lacking": ("refused", "unknown-column"),
        "after": ("refused", "dependency"),
        "of_one_person": ("refused", found["of_one_person"]["error"]["code"]),
    }
    rows = pd.concat(frames, ignore_index=True)
    rows["arm"] = pd.Categorical(rows.arm, ["low", "control", "high"])
    rows["band"] = pd.cut(rows.age, [-np.inf, 50, 60, np.inf], labels=["young", "middle", "aged"])
    chance = pooled("event ~ arm + band", rows, sm.families.Binomial())
    assert_matches(found["chance"]["result"], chance)
    assert "dictionary lacks: high" in found["chance"]["warnings"][0]
    older = rows.assign(w=1 / chance.fittedvalues).query("age > 50")
    assert_matches(
        found["weighted"]["result"], pooled("score ~ age", older, sm.families.Gaussian(), var_weights=older.w)
    )
    assert found["weighted"]["result"]["where"] == "older"
    assert {("s0", "unusual-expression"), ("s1", "unusual-expression")} <= {
        (each["site"], each["hold"]) for each in found["odd"]["approved"]
    }


def test_dummy_rows_suit_their_use_and_follow_the_seed(tmp_path):
    first, again, other = (
        smr_server.write_dummy_rows(PLANS / "wards.yaml", tmp_path / name, rows=400, seed=seed)[0]
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert contents(first) == contents(again) != contents(other)
    rows = pd.read_csv(first / "dummy.csv")
    assert len(rows) == 400 and (rows.start < rows.stop).all() and set(rows.fell) == {0, 1}
    assert (rows.dose == 0).sum() > 40 and (rows.spell == 1).sum() > 40 and rows.dose.max() <= 80
    assert rows.groupby("patient").size().min() == 4 and rows.groupby("patient").ward.nunique().max() == 1
    assert rows.score.isna().sum() >= 12 and rows.score.isna().equals(rows.dose.isna())


def test_bad_input_gets_a_clear_error_and_nothing_is_overwritten(tmp_path):
    (kept := tmp_path / "kept.txt").write_text("mine")
    with pytest.raises(smr_server.SmrError, match="not an empty folder"):
        smr_server.write_dummy_rows(PLANS / "wards.yaml", tmp_path)
    with pytest.raises(smr_server.SmrError, match="--sites must be from 3"):
        smr_server.write_dummy_rows(PLANS / "wards.yaml", tmp_path / "new", sites=2)
    assert list(tmp_path.iterdir()) == [kept]
    (plan := tmp_path / "plan.yaml").write_text('version: 1\nname: a\n"\\e[2Jtitle": x')
    done = study("check", plan)
    assert done.returncode == 1 and f"{plan}:3: " in done.stdout and "\x1b" not in done.stdout
    assert not smr_server.check_study(plan).ok
    with pytest.raises(smr_server.SmrError, match="1 mistake"):
        smr_server.simulate_study(plan)
