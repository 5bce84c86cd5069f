"""One request's work, and the totals that a pool adds up for it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from smr_client.party import NotYetAdded, Party
from smr_client.rules import Rules
from smr_common.arrays import Arrays

Value = TypeVar("Value")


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
