"""Who answers: a site alone, or the pool that it belongs to. A kind of job is written once for both."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from smr_client.rules import Rules
from smr_common.arrays import Arrays, Floats

Value = TypeVar("Value")


class NotYetAdded(Exception):
    """The pool has still to add these up. The work is run again from its start once it has."""

    def __init__(self, addends: dict[str, Arrays]) -> None:
        self.addends = addends


@dataclass
class Party:
    site: str
    members: tuple[str, ...] = ()  # The pool's, in order; none for a site alone.
    pool: str = ""  # Names the pool with just these members.
    secret: bytes = b""  # This member's own, the same for every job of the pool.
    totals: dict[str, Arrays] = field(default_factory=dict)

    @property
    def pooled(self) -> bool:
        return bool(self.members)

    def from_one(self, common: Floats) -> Floats:
        """Return the addend that makes the party's total `common`, which every member knows."""
        return common if self.members[:1] in ((), (self.site,)) else np.zeros_like(common)


class Step:
    """One request's work. In a pool that work runs several times over, so all that is dear goes through here."""

    def __init__(self, number: int, rules: Rules, party: Party) -> None:
        self.number, self.rules, self.party = number, rules, party
        self._computed: dict[str, Any] = {}
        self._waiting: dict[str, Callable[[], Arrays]] = {}

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        """Compute something of the site's own at most once for this request."""
        if name not in self._computed:
            self._computed[name] = compute()
        return cast(Value, self._computed[name])

    def total(self, name: str, compute: Callable[[], Arrays], *, for_job: bool = False) -> Arrays:
        """Return the party's sum of what `compute` gives at each member. Alone, that is just what it gives.

        Every member learns the total, and the aggregator does not. So ask for counts first, check them, and only
        then for what needs more rows behind it. Shapes must be the same at every member, whatever its rows. uint64
        arrays add modulo 2^64, arrays of Python integers exactly, and all others as real numbers. With `for_job`,
        the name keeps its total in later steps.
        """
        key = name if for_job else f"{self.number}: {name}"
        if key not in self.party.totals:
            if self.party.pooled:
                wanted = {other: own for other, own in self._waiting.items() if other not in self.party.totals}
                raise NotYetAdded({other: own() for other, own in (wanted | {key: compute}).items()})
            self.party.totals[key] = compute()
        return self.party.totals[key]

    def add_along(self, name: str, compute: Callable[[], Arrays]) -> None:
        """Let a total `for_job` that will be wanted later travel with the next one, which saves an exchange."""
        self._waiting[name] = compute
