"""A party's imputed sets under its rules, and the variation of a model's score between them.

Invariants:
- No sum of a single set leaves the site, not even to its pool. Two would differ in just the imputed rows.
- A column that hardly anyone in the party lacks is filled in the same way by every job.
- A donor has the leverage of all the rows that take their value.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.design.shards import ShardStore, StoredRows
from smr_client.disclosure.imputation_rules import check_donors, may_draw, may_tell_variation, nearest_donors
from smr_client.evidence import Cells, Leverage
from smr_client.imputation.dominance import leverages
from smr_client.imputation.incomplete_rows import IncompleteRows
from smr_client.reducer import Reduced
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Bools, Floats, Ints
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.imputed_sums import MissingCounts
from smr_common.refusals import Code, Refusal
from smr_common.statistics.scoring import inverse_root

_PASSES = 5  # Each holds still the people who dominate the variation, and may leave others who then do.
# Takes the incomplete rows of one set. Returns the site's score, but for a constant, and (rows, p) of their own parts.
Scorer = Callable[[Rows], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Census:
    """The party's missing values, checked."""

    drawn: list[str]
    told: MissingCounts
    cells: Cells


def take_census(own: IncompleteRows, step: Step) -> Census:
    def counts() -> Arrays:
        groups = [np.isin(np.arange(len(own.kept)), own.incomplete), *own.lacks.values()]
        return (np.array([(rows.sum(), own.people(rows), own.people(~rows)) for rows in groups], dtype=np.uint64),)

    rows, lacking, having = step.total("missing values", counts, for_job=True)[0].astype(np.float64).T
    for name, without, with_value in zip(own.lacks, lacking[1:], having[1:], strict=True):
        if without:
            check_donors(step.rules, name, with_value, is_party=True)
    few = [not may_draw(step.rules, people) for people in lacking]  # The strictest member decides.
    enough = step.total("few missing", partial(votes, few), for_job=True)[0] == 0
    told = np.where(enough | (rows == 0), rows, -1.0)
    drawn = [name for name, is_drawn in zip(own.lacks, enough[1:], strict=True) if is_drawn]
    return Census(drawn, MissingCounts(told[:1], told[1:]), Cells("", lacking[enough]))


def require_donors(own: IncompleteRows, step: Step) -> None:
    for name, lacks in own.lacks.items():
        if lacks.any():
            check_donors(step.rules, name, own.people(~lacks), is_party=not step.party.pooled)


class ImputedSets:
    """`recorded` has all of the fit's rows, with gaps. A set has just the incomplete ones, filled in."""

    def __init__(self, own: IncompleteRows, census: Census, design: DesignInfo, store: ShardStore, step: Step) -> None:
        self.own, self.design, self._drawn = own, design, [name for name in census.drawn if own.lacks[name].any()]
        self.recorded = replace(design.rows(own.frame), category=None)
        self.complete: Ints = np.setdiff1d(np.arange(len(own.kept)), own.incomplete, assume_unique=True)
        self._donors = own.donors(self._drawn, nearest_donors(step.rules), step.party.seed)
        sets = own.completed(design, self._donors) if len(own.incomplete) else [self.recorded[:0]]
        self.stored: Sequence[StoredRows] = [store.put(rows) for rows in sets]
        self._leverages: tuple[float, list[Leverage]] | None = None  # With the limit that they were found for.

    def __iter__(self) -> Iterator[Rows]:
        return (stored.load() for stored in self.stored)

    def whole(self, imputed: Rows) -> Rows:
        """Return all rows, with these in place of the incomplete ones."""
        return _with_rows(self.recorded, self.own.incomplete, imputed)

    def check_donors(self, step: Step, tag: str) -> None:
        """Copies of an outlier would share its leverage, and so hide it."""

        def gram() -> Arrays:
            return (sum((x.T @ x for x, _ in self._owned_rows([])), np.zeros((self.design.p + 2,) * 2)),)

        (total,), limit = step.total(f"imputed gram {tag}", gram, for_job=True), step.rules.max_leverage
        if not np.isfinite(total).all():
            raise Refusal(Code.NOT_FINITE, detail="A sum overflowed. Rescale the columns.")
        if self._leverages is None or self._leverages[0] != limit:
            names = [name for name in self._drawn if not self.own.target(name).is_factor]
            parts = partial(self._owned_rows, names) if names else tuple
            shares = leverages(parts, inverse_root(total), len(names), len(self.own.person), limit)
            self._leverages = (
                limit,
                [Leverage(self.design.p, own.max(), n) for n, own in zip(names, shares, strict=True)],
            )
        for leverage in self._leverages[1]:
            step.rules.check_leverage(leverage)

    def _owned_rows(self, names: Sequence[str]) -> Iterator[tuple[Floats, Ints]]:
        """Yield weighted rows of the design with ones. For each column, a row that lacked it belongs to its donor."""

        def weighted(rows: Rows, share: float) -> Floats:
            x = np.column_stack([np.ones(len(rows)), self.design.matrix(rows).dense_rows()])
            return np.asarray(x * np.sqrt(share * rows.prior)[:, None])

        own, size = self.own, self.design.tile_rows
        for start in range(0, len(self.complete), size):
            tile = self.complete[start : start + size]
            yield weighted(self.recorded.take(tile), 1.0), np.tile(own.person[tile], (len(names), 1))
        for number, rows in enumerate(self):
            owners = np.tile(own.person[own.incomplete], (len(names), 1))
            for owner, name in zip(owners, names, strict=True):
                owner[own.lacks[name][own.incomplete]] = own.person[own.kept.searchsorted(self._donors[name][number])]
            yield weighted(rows, 1 / len(self.stored)), owners

    def variation(self, step: Step, scorer: Scorer) -> Reduced | None:
        """Return the site's part of `between`, or None if too few of the party's people would stand behind it.

        A person who dominates it in some direction, as the one incomplete row of a level does, is held still.
        """
        own, people = self.own, len(self.own.person)
        varying: Bools = np.logical_or.reduce([np.zeros(people, bool), *(own.lacks[n] for n in self._drawn)])
        for number in range(_PASSES):
            (count,) = step.total(f"varying {number}", partial(_count, own.people(varying)))
            few = partial(votes, [not may_tell_variation(step.rules, float(count[0]))])
            if step.total(f"few varying {number}", few)[0].any():
                break
            spread = step.once(f"spread {number}", partial(_Spread, self, scorer, varying[own.incomplete]))
            gram, invalid = step.total(f"spread {number}", spread.addends)
            if invalid.any():
                raise Refusal(Code.OUT_OF_DOMAIN)
            find = partial(leverages, spread.parts, inverse_root(gram), 1, people, step.rules.max_leverage)
            (shares,) = step.once(f"shares {number}", find)
            dominant = shares > step.rules.max_leverage * (1 + 1e-9)
            if not step.total(f"dominant {number}", partial(votes, [dominant.any()]))[0].any():
                found = Reduced().watching("between", shares, np.arange(people), beside=float(not shares.any()))
                return found.derived(partial(_between, spread.scores))
            varying = varying & ~dominant[own.person]
        return None


class _Spread:
    """How the scores of the `varying` among the incomplete rows differ from set to set."""

    def __init__(self, sets: ImputedSets, scorer: Scorer, varying: Bools) -> None:
        self._sets, self._scorer, self._varying = sets, scorer, varying
        p, count = sets.design.p, int(varying.sum())
        self.scores, self._gram, self._mean = np.zeros((len(sets.stored), p)), np.zeros((p, p)), np.zeros((count, p))
        for number, (score, change) in enumerate(self._changes()):
            self.scores[number] = score
            self._mean += change / len(self.scores)
            self._gram += change.T @ change
        self._gram -= len(self.scores) * self._mean.T @ self._mean

    def _changes(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each set's score, and the varying rows' own less those in the first set."""
        still, first, start = np.flatnonzero(~self._varying), self._sets.stored[0].load(), None
        for rows in self._sets if self._varying.any() else ():
            score, parts = self._scorer(_with_rows(rows, still, first.take(still)))
            start = parts[self._varying] if start is None else start
            yield score, parts[self._varying] - start

    def addends(self) -> Arrays:
        is_valid = all((np.abs(own) < LARGEST / 2**10).all() for own in (self._gram, np.square(self.scores)))
        return self._gram if is_valid else np.zeros_like(self._gram), *votes([not is_valid])

    def parts(self) -> Iterator[tuple[Floats, Ints]]:
        owners = self._sets.own.person[self._sets.own.incomplete[self._varying]][None]
        return ((change - self._mean, owners) for _, change in self._changes())


def _count(people: int) -> Arrays:
    return (np.array([people], dtype=np.uint64),)


def _between(scores: Floats, _: object) -> dict[str, Floats]:
    centred = scores - scores[0]  # What does not vary is then exactly 0.
    centred -= centred.mean(axis=0)
    return {"between": centred.T @ centred / max(1, len(scores) - 1)}


def _with_rows(rows: Rows, places: Ints, others: Rows) -> Rows:
    numbers, codes = rows.numbers.copy(), rows.codes.copy()
    numbers[:, places], codes[:, places] = others.numbers, others.codes
    return replace(rows, numbers=numbers, codes=codes)
