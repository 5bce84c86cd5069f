"""A condition on a text that hardly any row has is warned of, and that tells of no single row."""

import secrets

import numpy as np
import pytest

from played import SiteUnderTest
from smr_common.protocol.job import Job
from smr_common.protocol.messages import Describe
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.jobs import sign_job
from smr_server import simulate
from support import patients, write_site


@pytest.mark.parametrize("unit", [False, True])
def test_one_or_two_people_give_the_answer_of_none(tmp_path, unit):
    frame = patients(300, 1).assign(person=np.arange(300) // (5 if unit else 1))
    frame["name"] = np.select([frame.person < end for end in (1, 3, 6)], ["one", "two", "three"], "rest")
    site = SiteUnderTest(tmp_path, frame, check_expressions=False)
    (site.data / "dataset.yaml").write_text("unit: person" if unit else "version: 1")
    fit = make_fit("score ~ age", where='name %in% c("none", "one", "two", "three", "rest")')
    jobs = (sign_job(Job(secrets.token_bytes(16), "ada", ("s",), 60, fit, on), site.analyst) for on in (True, False))
    assert [site.ask(job, 0, Describe()).scarce_texts for job in jobs] == [(0, 1, 2), ()]


@pytest.mark.parametrize("pool", [False, True])
def test_a_site_that_spells_it_otherwise_is_named(tmp_path, pool):
    for seed, words in enumerate((["Yes", "No"], ["yes", "no"], ["current", "never"])):
        write_site(tmp_path / f"s{seed}", patients(200, seed).assign(smoker=np.resize(words, 200)))
    with simulate(sorted(tmp_path.iterdir()), pool=pool) as federation:
        result = federation.describe(["age"], where='smoker != "Yes"').to_dict()
        misspelt = federation.fit("score ~ age", where='!(smoker %in% c("current", "formr"))').to_dict()
    assert result["rows"] == 400
    assert [warning.split(" in `smoker`")[0] for warning in result["warnings"]] == (
        [] if pool else ["At s2, no row or hardly any has 'Yes'"]
    )
    assert "'formr'" in misspelt["warnings"][0]
