"""Formulas that need other jobs first, through real sites."""

import json
import subprocess

import numpy as np
import pytest
import statsmodels.api as sm

import smr_server
from support import assert_matches, patients, pooled, write_site
from tests.harness.cluster import command


def test_pooled_constants_serve_the_fit_its_predictions_and_verify(clinics, all_patients, tmp_path):
    with smr_server.connect(clinics.home) as federation:
        result = federation.fit("score ~ scale(age) + poly(dose, 2, raw = FALSE)")
    centre, spread = all_patients.age.mean(), all_patients.age.std()
    reference = sm.OLS.from_formula("score ~ age + dose + I(dose**2)", all_patients).fit()
    assert result.params["scale(age)"] == pytest.approx(reference.params["age"] * spread)
    older = patients(5, 9).assign(age=[80.0, 85, 90, 95, 99])
    assert np.asarray(result.predict(older)) == pytest.approx(reference.predict(older).to_numpy())
    constants = result.to_dict()["constants"]
    assert constants["scale(age)"] == {"center": pytest.approx([centre]), "scale": pytest.approx([spread])}
    clinics.server("export", result.job, "--out", tmp_path / "job.json")
    verdict = json.loads(clinics.server("verify", tmp_path / "job.json", "--json").stdout)
    assert verdict["result"]["constants"] == constants


def test_propensity_weights_need_no_data_to_move(clinics, all_patients):
    with smr_server.connect(clinics.home) as federation:
        job = federation.fit("event ~ age + dose + arm", family="binomial").job
        weights = f'ifelse(event == 1, 1 / fitted("{job}"), 1 / (1 - fitted("{job[:8]}")))'
        result = federation.fit("score ~ event", weights=weights)
        with pytest.raises(smr_server.SmrError, match=r"[Nn]o job"):
            federation.fit("score ~ event", weights='1 / fitted("0123456789ab")')
    p = pooled("event ~ age + dose + arm", all_patients, sm.families.Binomial()).fittedvalues
    inverse = np.where(all_patients.event == 1, 1 / p, 1 / (1 - p))
    expected = pooled("score ~ event", all_patients, sm.families.Gaussian(), var_weights=inverse)
    assert_matches(result.to_dict(), expected)


def test_the_command_expands_a_dot_and_warns_of_raw_powers(clinics, all_patients):
    done = clinics.server("fit", "score ~ . - visits - event - dose + poly(dose, 1)", "--json")
    result = json.loads(done.stdout)
    assert result["formula"] == "score ~ age + arm + poly(dose, 1)"
    assert result["deviance"] == pytest.approx(sm.OLS.from_formula("score ~ age + arm + dose", all_patients).fit().ssr)
    assert "orthogonal" in done.stderr
    assert "orthogonal" in result["warnings"][-1]


def test_a_preview_takes_the_constants_from_its_own_site(tmp_path):
    frame = patients(400, 3)[["score", "age", "dose"]]
    formula = "score ~ . - age - dose + scale(age) + ns(dose, df = 2)"
    line = [*command("smr-client"), "preview", formula, "--data", write_site(tmp_path / "data", frame), "--json"]
    done = subprocess.run([*line, "--home", tmp_path / "home"], capture_output=True, text=True, check=True)
    shown = json.loads(done.stdout)
    assert shown["terms"] == ["(Intercept)", "scale(age)", "ns(dose, df = 2)1", "ns(dose, df = 2)2"]
    assert f".center = {frame.age.mean():.6f}"[:-2] in shown["model"]
    assert "this site's own" in done.stderr
