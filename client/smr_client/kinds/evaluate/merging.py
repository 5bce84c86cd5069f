"""Join neighbouring bins of the score until each obeys the rules for a block."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.kinds.evaluate.tally import LOADS, SUMS, BinTotals
from smr_client.reducer import Reduced
from smr_client.rules import Rules
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Bools, Floats, Ints

_LEAST_SHARE = 0.02
_GROWTH = 1.4  # Each attempt costs a pool three exchanges, so an outlier's bin takes ever more neighbours.


@dataclass(frozen=True)
class MergedBins:
    """The party's, with the site's own sums."""

    targets: Ints  # For each of the finer bins.
    people: Floats
    classes: Floats  # (bins, 2)
    sums: dict[str, Floats]  # The totals of `LOADS` and `SUMS`.
    own: Reduced


def merge_bins(step: Step, fine: BinTotals) -> MergedBins:
    """Counts are settled before any sum is added up. One bin that still breaks a rule is for the gate to refuse."""
    targets = _fill(*_split(step.total("finer bins", partial(_counts, fine))), step.rules)
    reach = 1.0
    while True:
        size = int(targets[-1]) + 1
        own = step.once(f"{size} bins", partial(fine.regrouped, targets))
        people, classes = _split(step.total(f"people in {size} bins", partial(_counts, own)))
        broken = _short(people, classes, classes.sum(axis=0), step.rules)
        if size == 1 or not broken.any():
            (totals,) = step.total(f"sums of {size} bins", partial(_sums, own))
            sums = dict(zip((*LOADS, *SUMS), totals, strict=True))
            loads = own.sums.loads("", sums)
            tested = [loads[name] for name in LOADS if name in loads]
            dominated = np.any([np.zeros(size, dtype=bool), *map(step.rules.dominated, tested)], axis=0)
            broken = step.total(f"dominance in {size} bins", partial(votes, dominated))[0] > 0
            if size == 1 or not broken.any():
                return MergedBins(targets, people, classes, sums, own.sums)
        targets, reach = _joined(broken, int(reach))[targets], _GROWTH * reach


def _counts(tally: BinTotals) -> Arrays:
    return tally.people.people.astype(np.uint64), tally.classes.people.astype(np.uint64)


def _split(counts: Arrays) -> tuple[Floats, Floats]:
    return counts[0].astype(np.float64), counts[1].astype(np.float64).reshape(-1, 2)


def _sums(tally: BinTotals) -> Arrays:
    return (tally.addends(),)


def _short(people: Floats, classes: Floats, everyone: Floats, rules: Rules) -> Bools:
    """A bin must have both classes if the party does. One that had only non-events would tell each row's outcome."""
    lacking = (classes < rules.min_cell_rows) & (everyone > 0)
    return np.asarray((people < rules.min_block_rows) | lacking.any(axis=-1))


def _fill(people: Floats, classes: Floats, rules: Rules) -> Ints:
    """Close each bin as soon as it is large enough. What is left at the end joins the last."""
    targets, start, closed = np.zeros(len(people), dtype=np.intp), 0, 0
    for stop in range(1, len(people) + 1):
        held = people[start:stop].sum()
        if held >= _LEAST_SHARE * people.sum() and not _short(held, classes[start:stop].sum(0), classes.sum(0), rules):
            targets[start:stop], start, closed = closed, stop, closed + 1
    targets[start:] = max(closed - 1, 0)
    return targets


def _joined(broken: Bools, reach: int) -> Ints:
    """Join each broken bin to `reach` neighbours on the side of the middle."""
    joins_next = np.zeros(len(broken) - 1, dtype=bool)
    for at in np.flatnonzero(broken).tolist():
        if not joins_next[max(at - 1, 0) : at + 1].any():
            joins_next[slice(at, at + reach) if 2 * at < len(broken) else slice(max(at - reach, 0), at)] = True
    return np.append(0, np.cumsum(~joins_next))
