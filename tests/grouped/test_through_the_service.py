"""These models with real processes, gates and masks, under the default policy."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import smr_server
from grouped_rows import EXPECTED, FRAMES, ROWS, assert_as_in_r
from played_pool import PoolUnderTest
from smr_client.disclosure.policy import Policy
from smr_client.operator_tools.preview import preview
from smr_common.protocol.options import make_fit
from smr_common.runtime.documents import to_json
from smr_server._analyst.verification import verify_transcript
from support import write_site

CASES = [EXPECTED["mixed"][0], EXPECTED["mixed"][8], EXPECTED["clustered"][3], EXPECTED["theta"][3]]


@pytest.fixture(scope="module")
def federation():
    rows = ROWS.assign(g=ROWS.site + "/" + ROWS.g.astype(str))
    with smr_server.simulate([rows[rows.site < "s2"], rows[rows.site >= "s2"]]) as running:
        yield running


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["options"]["family"])
def test_a_fit_is_verified_reported_and_used_to_predict(federation, case, tmp_path):
    result = federation.fit(case["formula"], **case["options"])
    assert_as_in_r(result.to_dict(), case, 2e-3)
    envelopes = result._transcript.envelopes
    assert to_json(verify_transcript(envelopes, None).result)["aic"] == pytest.approx(case["aic"])
    assert not any(b"s1/" in envelope.payload for envelope in envelopes)
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"\b(nan|None|inf)\b", page + result.summary())
    assert ("Intraclass" if "sd" in case else "90 clusters of g") in page
    assert result.random_effects.sd.tolist() == pytest.approx([case["sd"]] if "sd" in case else [], rel=1e-3)
    row = {"x": 1.0, "a": "lo", "year": 0, "time": 1.0}
    assert result.predict(row, linear=True)[0] == pytest.approx(sum(case["estimate"][:2]), abs=1e-3)


@pytest.mark.parametrize("case", EXPECTED["comparisons"], ids=lambda case: case["small"])
def test_compare_gives_the_likelihood_ratio_test(federation, case):
    small, large = (federation.fit(case[size], family=case["family"]) for size in ("small", "large"))
    found = large.compare(small)
    assert (found["df"], found["statistic"]) == pytest.approx((case["df"], case["statistic"]), rel=1e-5)
    assert np.log(found["p_value"]) == pytest.approx(stats.chi2.logsf(case["statistic"], case["df"]), rel=1e-4)


@pytest.mark.parametrize("case", [EXPECTED["mixed"][6], EXPECTED["theta"][3]], ids=["mixed", "theta"])
def test_a_pool_with_real_gates_survives_restarts(tmp_path, case):
    pool = PoolUnderTest(tmp_path, FRAMES)
    restarted = set()

    def restart_once_a_step(site, request):
        if request.step in (3, 8) and not request.turn and (request.step, id(site)) not in restarted:
            restarted.add((request.step, id(site)))
            site.restart()

    pool.before_each = restart_once_a_step
    assert_as_in_r(pool.run(case["formula"], **case["options"]), case, 2e-3)
    assert restarted


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["options"]["family"])
def test_a_preview_shows_the_sums(tmp_path, case):
    rows = FRAMES["s0"]
    shown = preview(write_site(tmp_path, rows), "s0", make_fit(case["formula"], **case["options"]), Policy(), None)
    content = json.loads(json.dumps(shown.printed(), allow_nan=False))
    assert f"Rows: {len(rows)} used" in shown.text()
    if "clusters" in content:
        assert (content["clusters"], content["largest_cluster"]) == (18, 20)
    else:
        assert content["first_round"]["gram"][1][1] == pytest.approx(rows.x.var(ddof=0) * len(rows))
        assert content["groups"] == (
            {"groups": 18, "smallest": 1, "largest": 20, "people_in_lone_groups": 0} if "sd" in case else None
        )
