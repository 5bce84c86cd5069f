import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from support import ROOT, pooled


def test_the_tutorials_commands_run(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    shell, python = (re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("sh", "python"))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "notebook.py").write_text("\n".join(python))
    # The last block stops the federation, so the Python comes before it.
    script = [
        "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT",
        *shell[:-1],
        f"python {tmp_path}/notebook.py",
        shell[-1],
    ]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "localhost"}
    done = subprocess.run(
        ["bash", "-ec", "\n".join(script)], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stderr
    for shown in (
        "lie outside the range 65",
        "Every site has approved",
        "AUC",
        "are what those",
        "Refused",
        "a pool of 4",
    ):
        assert shown in done.stdout

    survey = pd.concat(pd.read_csv(path).assign(site=path.parent.name) for path in tmp_path.rglob("survey/*/data.csv"))
    survey.loc[survey.site == "west", "age"] *= 10
    survey["insured"] = 1.0 * (survey.insurance == "yes")
    chance = pooled(
        "insured ~ age + gender + school + health + chronic + medicaid + site",
        survey.reset_index(),
        sm.families.Binomial(),
    )
    weights = np.abs(survey.insured.to_numpy() - chance.fittedvalues.to_numpy())
    means = [
        np.average(survey.visits[group], weights=weights[group]) for group in (survey.insured == 1, survey.insured == 0)
    ]
    analyses = json.loads((tmp_path / "build/tutorial/paper/results.json").read_text())["analyses"]
    ratio = analyses["weighted"]["result"]["coefficients"][1]["ratio"]
    assert ratio == pytest.approx(means[0] / means[1], rel=1e-4)
    assert f"about {ratio:.2f} times" in page
    assert "found no problem" in (tmp_path / "build/tutorial/west-review.txt").read_text()
    assert "DUMMY ROWS" in (tmp_path / "build/tutorial/draft/report.html").read_text()
