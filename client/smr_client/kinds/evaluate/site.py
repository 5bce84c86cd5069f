"""Score a party's rows with a fitted model, and tell the sums of its own bins of the score.

The coefficients come signed by the analyst, and the bins follow from the rows. The aggregator chooses neither.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from smr_client.design.people import join_in_pairs
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Cells
from smr_client.kinds.describe.binning import Binned, bin_leaves
from smr_client.kinds.describe.grid_search import Leaves, search_grid, values_at
from smr_client.kinds.describe.ranks import NO_NUMBERS, NumberSummary
from smr_client.kinds.describe.strictest import under_strictest_rules
from smr_client.kinds.evaluate.merging import MergedBins, merge_bins
from smr_client.kinds.evaluate.rounding import rounded_bins
from smr_client.kinds.evaluate.scored_rows import ScoredRows
from smr_client.kinds.evaluate.tally import BinTotals, Ruler, Scorer, tally_shard
from smr_client.reducer import Reduced
from smr_client.work.model_rows import ModelRows
from smr_client.work.party_sums import unadded
from smr_client.work.rounding import to_bits
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.kinds.evaluate.releases import SUBJECT, BinSums, Ranking
from smr_common.protocol.messages import Planned, Sums

_PLACES = 32  # The steps in which a class's place within a bin is told.
_BITS = 12  # Of a sum that, told exactly, could be solved for binary outcomes.


class EvaluateWork(ScoredRows):
    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        self.suits_model(step, min_block_rows)
        return ()

    def answer(self, question: Planned, step: Step) -> Release:
        rows, binary = self.rows_for(question, SUBJECT, step), self.task.is_binary
        step = under_strictest_rules(step)
        scorer = Scorer(rows.design, rows.design.shifted(np.array(self.task.coefficients)), binary)
        (leaves,) = search_grid(step, [step.once("scores", partial(_summary, rows, scorer))])
        binned = bin_leaves(leaves, step.rules.min_cell_rows)
        fine = step.once("tally", partial(_tally, rows, scorer, _ruler(leaves, binned)))
        name = spell(self.task.fit.formula.response)
        bins = merge_bins(step, fine)
        own, totals, cells = bins.own, dict(bins.sums), [Cells(name, bins.classes)]
        sums = BinSums(*(bins.sums[each] for each in BinSums._fields))
        if not step.party.has_older_member:  # All members must give the very same answer.
            sums = rounded_bins(sums, binary, step.rules.min_cell_rows)
        what, arrays = f"sums of {len(bins.people)} bins of {bins.people.min():.0f}+ rows", tuple(sums)
        if binary:
            totals |= {"all squares": sums.squares.sum(keepdims=True)} | _slope_total(step, own)
            outcome, squares = np.minimum(_coarse(sums.outcome), sums.weight), _coarse(totals["all squares"])
            sums = sums._replace(outcome=outcome, squares=squares)
            what, arrays = f"{what}, and a histogram of the score", (*sums, *_ranking(bins, binned))
            cells.append(Cells(name, binned.people))
        evidence = replace(rows.evidence(step, cells=cells), rows=bins.people)
        return SumsRelease(own.vouch(lambda _: Sums(arrays), name, totals), evidence, what)


def _slope_total(step: Step, own: Reduced) -> dict[str, Floats]:
    if step.party.has_older_member:
        return {name: total for name, total in unadded(step, own).items() if name == "slope"}
    return {"slope": step.total("slope", lambda: (own.sums.get("slope", np.zeros(1)),))[0]}


def _summary(rows: ModelRows, scorer: Scorer) -> NumberSummary:
    return (
        join_in_pairs(rows.executor.map(scorer.summary, rows.shards), NumberSummary.join) if rows.shards else NO_NUMBERS
    )


def _ruler(leaves: Leaves, binned: Binned) -> Ruler:
    ranks = (np.cumsum(leaves.rows) - leaves.rows / 2) / leaves.rows.sum()
    middle = min(int(ranks.searchsorted(0.5)), len(ranks) - 1)
    median = leaves.edge_before(middle) if not leaves.tied[middle] and middle else values_at(leaves.first)[middle]
    return Ruler(leaves.first, binned.starts.searchsorted(np.arange(len(ranks)), "right") - 1, ranks, float(median))


def _tally(rows: ModelRows, scorer: Scorer, ruler: Ruler) -> BinTotals:
    size = int(ruler.bins[-1]) + 1
    parts = rows.executor.map(partial(tally_shard, scorer, ruler), rows.shards)
    return join_in_pairs(
        chain([BinTotals.join([], size)] * (not rows.shards), parts), lambda *two: BinTotals.join(two, size)
    )


def _coarse(sums: Floats) -> Floats:
    """Counts stay as they are."""
    counts = np.allclose(sums, np.round(sums), rtol=1e-12, atol=0)
    return np.round(sums) if counts else to_bits(sums, _BITS)


def _ranking(bins: MergedBins, binned: Binned) -> Ranking:
    sums = bins.sums
    shares, weights = sums["rows"] / sums["rows"].sum(), np.stack([sums["weight"] - sums["outcome"], sums["outcome"]])
    with np.errstate(all="ignore"):
        ranks = np.stack([sums["ranks of non-events"], sums["ranks of events"]]) / weights
        places = np.where(bins.classes.T > 0, (ranks - np.cumsum(shares)) / shares + 1, 0.5)
    starts = np.flatnonzero(np.diff(bins.targets, prepend=-1)).astype(np.float64)
    return Ranking(binned.histogram.to_array(), starts, np.round(places.clip(0, 1) * _PLACES) / _PLACES)
