"""People and their loads, summed over any pieces, are what pandas finds in all rows at once."""

import numpy as np
import pandas as pd
import pytest

from smr_client.design import people
from smr_client.design.people import ByPerson, Headcount, join_in_pairs, units_of
from smr_common.formula.values import Factor, Numbers


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("named", [True, False])
def test_summaries_of_pieces_join_to_the_whole(seed, named, monkeypatch):
    monkeypatch.setattr(people, "_WAITING", 10**seed)
    rng = np.random.default_rng(seed)
    person = rng.integers(0, 40, 300) if named else np.arange(300)
    frame = pd.DataFrame({"person": person, "group": rng.integers(0, 6, 300), "load": rng.exponential(size=300)})
    pieces = [
        (units_of(Numbers(person[rows] + 0.0)) if named else None, frame.group.values[rows], frame.load.values[rows])
        for rows in np.split(np.arange(300), np.sort(rng.integers(0, 300, 6)))
    ]
    whole = ByPerson.join(ByPerson.of(units, [load], group, 6) for units, group, load in pieces)
    for found, groups in ((whole, frame.group), (whole.regrouped(np.arange(6) // 3), frame.group // 3)):
        loads = frame.groupby([groups, "person"]).load.sum().groupby(level=0)
        assert found.people.tolist() == loads.size().tolist()
        assert found.totals[0] == pytest.approx(loads.sum().to_numpy())
        assert found.largest[0] == pytest.approx(loads.max().to_numpy())
    heads = join_in_pairs((Headcount.of(units, group, "abcdef") for units, group, _ in pieces), Headcount.join)
    assert heads.people == dict(zip("abcdef", frame.groupby("group").person.nunique(), strict=True))


def test_no_pieces_hold_nobody():
    nobody = ByPerson.join([], loads=2, size=3)
    assert (nobody.people.tolist(), nobody.largest.tolist()) == ([0] * 3, [[0] * 3] * 2)


def test_case_and_leading_zeros_do_not_make_another_person():
    units = units_of(Factor(np.arange(5), ["ab7", "AB7", "007", "7", "70"]))
    assert pd.factorize(units)[0].tolist() == [0, 0, 1, 1, 2]
