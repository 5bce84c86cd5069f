"""A stated result must say all that the recomputed one does."""

import copy
import json

import pytest

from smr_common.errors import SmrError
from smr_server._analyst.verification import verify_transcript
from smr_server._inference.score_search import ScoreLikelihood
from smr_server._rounds.stated_results import corrections, first_difference
from support import fit_in_process, patients


@pytest.fixture(scope="module")
def result():
    frames = [patients(600, seed) for seed in (1, 2)]
    frames[0].loc[:50, "age"] = None
    frames[1]["visits"] *= 5
    return fit_in_process(frames, "visits ~ age + I(2 * age)", family="poisson")


def places(content, path=()):
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def test_the_json_says_whether_the_aggregators_key_was_known(clinics, tmp_path):
    clinics.server("export", clinics.fit("score ~ age")["job"], "--out", tmp_path / "t.json")
    line = ["smr-server", "verify", tmp_path / "t.json", "--json", "--home", tmp_path / "nowhere"]
    unknown = json.loads(clinics.run(*line).stdout)
    assert (unknown["aggregator_key_known"], "not known" in unknown["warnings"][0]) == (False, True)
    bare = unknown["signers"][0]["key"].removeprefix("key:").upper()
    known = json.loads(clinics.run(*line, "--key", bare).stdout)
    assert (known["aggregator_key_known"], known["warnings"]) == (True, [])


def test_nothing_can_be_left_out(result):
    assert result["warning_codes"] == ["aliased", "overdispersion", "dropped-rows", "sites-disagree"]
    assert first_difference(result, result, 1) is None
    for *path, last in places(result):
        stated = holder = copy.deepcopy(result)
        for key in path:
            holder = holder[key]
        del holder[last]
        # Without any codes it is an earlier release's result.
        assert bool(first_difference(stated, result, 1)) != (last == "warning_codes"), (path, last)


def test_a_warning_may_be_reworded_but_not_swapped_for_another(result):
    reworded = result | {"warnings": [f"{text} See the manual." for text in result["warnings"]]}
    assert first_difference(result, reworded, 1) is None
    assert corrections(result, reworded) == ["warnings"]
    swapped = result | {"warning_codes": ["units", *result["warning_codes"][1:]]}
    assert "aliased" in first_difference(swapped, result, 1)


def test_a_result_without_codes_is_held_to_the_warnings_that_its_release_knew(result):
    released = {name: value for name, value in result.items() if name != "warning_codes"}
    later = result | {"warnings": [*result["warnings"], "New."], "warning_codes": [*result["warning_codes"], "units"]}
    assert first_difference(released, later, 1) is None
    assert first_difference(released | {"warnings": result["warnings"][1:]}, later, 1)
    assert first_difference(result, later, 1)


def test_a_transcript_verifies_after_the_solver_has_changed(clinics, monkeypatch):
    def verdict(**options):
        envelopes = clinics.session.transcript(clinics.fit("arm ~ age + event", family="multinomial", **options)["job"])
        return verify_transcript(envelopes, None)

    monkeypatch.setattr(ScoreLikelihood, "onward", lambda _, search: search.best.point + 0.9 * search.best.step)
    converged = verdict()
    assert (converged.result.converged, converged.corrected) == (True, ())
    with pytest.raises(SmrError, match="request 3 does not follow"):  # Unconverged, the steps decide the result.
        verdict(rounds=3)
