"""Who answers: a site alone, or the pool that it belongs to. A kind of job is written once for both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from smr_common.arrays import Arrays, Floats
from smr_common.limits import POOL_REVISION, REVISION

ALONE = ""  # In place of a pool's id.


class NotYetAdded(Exception):
    """The pool has still to add these up. The work is run again from its start once it has."""

    def __init__(self, addends: dict[str, Arrays]) -> None:
        self.addends = addends


@dataclass(frozen=True)
class Remainder:
    """The counts of some members together: what earlier releases could leave of the pool's, by subtraction."""

    rows: float
    cells: Floats


@dataclass
class Party:
    site: str
    members: tuple[str, ...] = ()  # The pool's, in order; none for a site alone.
    pool: str = ALONE  # The id of the pool with just these members.
    secret: bytes = b""  # This member's own, the same for every job of the pool.
    totals: dict[str, Arrays] = field(default_factory=dict)
    histories: Mapping[str, frozenset[str]] = field(default_factory=dict)  # The other parties that each has been.
    remainders: Sequence[Remainder] | None = None  # Set by the work, if any member has a history.
    revision: int = REVISION  # The latest that every member knows.
    seed: bytes = b""  # This site's own secret, from which its imputations are drawn.
    own_people: int = 0  # This member's, in the job. The work sets it.

    @property
    def pooled(self) -> bool:
        return bool(self.members)

    @property
    def has_older_member(self) -> bool:
        """Whether a member runs release 0.2.0, so that the pool can add up only what that does."""
        return self.pooled and self.revision <= POOL_REVISION

    def from_one(self, common: Floats) -> Floats:
        """Return the addend that makes the party's total `common`, which every member knows."""
        return common if self.members[:1] in ((), (self.site,)) else np.zeros_like(common)
