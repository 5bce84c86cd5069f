"""Real processes and OpenDP's own noise. Tolerances are many standard errors wide."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from noisy_support import BOUNDS
from smr_common.errors import SmrError
from smr_server._analyst.verification import verify_transcript
from support import patients, pooled


def test_a_simulated_federation_with_a_budget_fits_describes_and_runs_out(tmp_path):
    frames, policy = [patients(4000, 1), patients(4000, 2)], tmp_path / "policy.yaml"
    policy.write_text("privacy_budget: {epsilon: 3, delta: 1.0e-6}")
    reference = pooled("event ~ arm + age", pd.concat(frames), sm.families.Binomial())
    with smr_server.simulate(frames, policy=policy) as federation:
        fit = federation.fit("event ~ arm + age", family="binomial", epsilon=2, bounds={"age": (18, 100)})
        table = federation.describe(["age", "arm"], epsilon=1, bounds=BOUNDS)
        left = [site["left"] for site in federation.budget()]
        for options in ({}, {"epsilon": 2.5, "bounds": BOUNDS}):
            with pytest.raises(SmrError, match="budget"):
                federation.fit("score ~ age", **options)
        home = federation._simulation.home.parent / "site-0"
        shown = subprocess.check_output([sys.executable, "-m", "smr_client", "budget", "--json", "--home", home])

    assert left == [json.loads(shown)["left"]] * 2
    assert 1.5 < left[0] < 2.2
    assert np.abs((fit.params.to_numpy() - reference.params) / reference.bse).max() < 4
    assert table.to_dict()["columns"][0]["groups"][0]["mean"] == pytest.approx(55, abs=2)
    assert fit.predict(frames[0].head()).to_numpy() == pytest.approx(reference.predict(frames[0].head()), abs=0.06)
    with pytest.raises(SmrError, match="no deviance"):
        fit.compare(fit)
    for result, epsilon in ((fit, 2), (table, 1)):
        result.write_report(tmp_path / "report.html")
        assert f"epsilon {epsilon} and delta 1e-06" in (tmp_path / "report.html").read_text()
        assert verify_transcript(result._transcript.envelopes, None).result.epsilon == epsilon
