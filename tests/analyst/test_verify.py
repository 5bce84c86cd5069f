"""A stated result must say all that the recomputed one does."""

import copy
import json

import pytest

from smr_server._rounds.stated_results import first_difference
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


def test_nothing_can_be_left_out(result):
    assert len(result["warnings"]) == 4
    assert first_difference(result, result, 1) is None
    for *path, last in places(result):
        stated = holder = copy.deepcopy(result)
        for key in path:
            holder = holder[key]
        del holder[last]
        assert first_difference(stated, result, 1), (path, last)


def test_a_warning_cannot_be_cut_short_or_played_down(result):
    for change in (lambda w: w[:20], lambda w: w.replace("51 row", "1 row")):
        assert "leaves out" in first_difference(result | {"warnings": [*map(change, result["warnings"])]}, result, 1)


def test_the_first_revisions_result_stands_when_a_warning_is_reworded_or_added(result):
    later = result | {"warnings": [*(f"{w} See the manual." for w in result["warnings"]), "Something new."]}
    assert first_difference(result, later, 1) is None
    assert first_difference(result | {"warnings": result["warnings"][1:]}, later, 1)
    assert first_difference(later | {"warnings": later["warnings"][:-1]}, later, 3)


def test_the_json_says_whether_the_aggregators_key_was_known(clinics, tmp_path):
    clinics.server("export", clinics.fit("score ~ age")["job"], "--out", tmp_path / "t.json")
    line = ["smr-server", "verify", tmp_path / "t.json", "--json", "--home", tmp_path / "nowhere"]
    unknown = json.loads(clinics.run(*line).stdout)
    assert (unknown["aggregator_key_known"], "not known" in unknown["warnings"][0]) == (False, True)
    bare = unknown["signers"][0]["key"].removeprefix("key:").upper()
    known = json.loads(clinics.run(*line, "--key", bare).stdout)
    assert (known["aggregator_key_known"], known["warnings"]) == (True, [])
