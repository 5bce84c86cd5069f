"""From a site's own reduced sums to what its party may release: the pool's totals of the loads, and the message."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.evidence import Load
from smr_client.reducer import Reduced, Vouched
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.protocol.declarations import Form, Needs
from smr_common.protocol.messages import Summary, Sums, Totals
from smr_common.refusals import Code, Refusal

_LEAST_LOADS = 32  # A member without rows has no loads to count, and sends so many zeros.


@dataclass(frozen=True)
class PartySums:
    own: Reduced
    label: str  # What a refusal calls them.
    totals: Mapping[str, Floats]  # The party's, of the loads.

    @classmethod
    def of(
        cls, step: Step, name: str, own: Reduced | None, label: str, older: Sequence[str] = (), vote: bool = True
    ) -> "PartySums":
        """Add up the loads. `own` is None if the coefficients give some row no valid term.

        A pool votes on that, so that the aggregator does not learn at which member they fail. With a member of release
        0.2.0 it adds up only the `older` loads, and votes only with `vote`.
        """
        valid = own if own is not None and own.in_range else None
        shares, is_old = valid.shares if valid else {}, step.party.has_older_member
        names = list(older if is_old else own.shares if own else ())
        addend = np.zeros(len(names) if is_old else max(len(names), _LEAST_LOADS))
        addend[: len(names)] = [shares[each].total[0] if each in shares else 0.0 for each in names]
        ballot = votes([valid is None]) * (vote or not is_old)
        totals, *invalid = step.total(name, lambda: (addend, *ballot)) if len(addend) else (addend,)
        if valid is None or np.any(invalid):
            raise Refusal(Code.OUT_OF_DOMAIN)
        return cls(valid, label, unadded(step, valid) | dict(zip(names, totals[:, None], strict=False)))

    def __or__(self, other: "PartySums") -> "PartySums":
        """Take in other sums over the same rows, whose loads have other names."""
        assert self.own.shares.keys().isdisjoint(other.own.shares)
        return PartySums(self.own | other.own, self.label, {**self.totals, **other.totals})

    @property
    def loads(self) -> list[Load]:
        return [*self.own.loads(self.label, self.totals).values()]

    def decline_if_dominated(self, step: Step) -> None:
        """An honest step can overshoot. This refusal lets the aggregator shorten it."""
        if step.total("dominated", lambda: votes([any(map(step.rules.dominated, self.loads))]))[0].any():
            raise Refusal(Code.OUT_OF_DOMAIN, self.label, "One row would dominate at these coefficients.")

    def told(self, step: Step, form: Form, **common: Floats) -> Vouched:
        """Return the form's arrays by their names: this member's addends, or at a site alone the answer.

        `common` has those that every member knows. They cannot take the place of one that needs its shares.
        """
        return self.own.vouch(partial(_declared, step, form, common), self.label, self.totals)


def unadded(step: Step, own: Reduced) -> dict[str, Floats]:
    """Return what stands for the totals of loads that a pool with an older member does not add up.

    A member holds its rows against its own totals, unless it has so few that one of them would dominate by chance.
    """
    is_small = step.party.has_older_member and step.party.own_people < step.rules.min_block_rows
    return {name: np.full(1, np.inf) for name in own.shares if is_small}


def _declared(step: Step, form: Form, common: Mapping[str, Floats], own: Reduced) -> Summary | Totals | Sums:
    arrays = []
    for slot, zeros in zip(form.slots, form.zeros(), strict=True):
        name = slot.array.name
        is_summed = Needs.SHARES in slot.array.needs
        arrays.append(own.sums.get(name, zeros) if is_summed else step.party.from_one(common[name]))
    return as_answer(step, form, Sums(tuple(arrays)))


def as_answer(step: Step, form: Form, sums: Sums) -> Summary | Totals | Sums:
    """Return a member's addends as they are. A site alone makes of them what the aggregator would of a pool's."""
    answer = sums if step.party.pooled or not form.from_pool else form.from_pool(sums)
    assert isinstance(answer, Summary | Totals | Sums)
    return answer
