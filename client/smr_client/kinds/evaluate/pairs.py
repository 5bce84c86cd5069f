"""Harrell's concordance in n log n: of the pairs whose order in time is known, those that a score puts in that order.

An event is compared with each row of its stratum that is at risk then and outlives it, as in `survival::concordance`.
"""

import numpy as np

from smr_client.kinds.cox.sample import Sample
from smr_common.arrays import Floats, Ints


def pairs_by_row(sample: Sample, score: Floats) -> tuple[Floats, Floats]:
    """Return the weight of each row's pairs, and of the concordant ones, where a tie is half. A pair is in two rows."""
    event, weight, rank = sample.all_event, sample.all_weight, np.unique(score, return_inverse=True)[1]
    base = sample.all_stratum.astype(np.int64) * 2 * (sample.all_exit.max(initial=0) + 1)
    leaves, enters = base + 2 * sample.all_exit + ~event, base + 2 * sample.all_entry + 1  # A censoring comes later.

    def among(keys: Ints, rows: Ints, after: Ints, before: Ints, asking: Ints) -> Floats:
        order = rows[np.argsort(keys[rows], kind="stable")]
        start, stop = keys[order].searchsorted(after, "right"), keys[order].searchsorted(before)
        return _in_ranges(rank[order], weight[order], start, np.maximum(start, stop), rank[asking])

    everyone, events = np.arange(len(event)), np.flatnonzero(event)
    time, end = leaves[events], np.full(len(events), np.iinfo(np.int64).max)
    pairs, lower = among(leaves, events, enters, leaves, everyone)
    concordant = pairs - lower
    # Those that leave later, less those that have still to enter. A later stratum's rows are in both.
    outlasting = among(leaves, everyone, time, end, events)
    if (enters > 1).any():
        outlasting -= among(enters, everyone, time, end, events)
    pairs[events] += outlasting[0]
    concordant[events] += outlasting[1]
    return weight * pairs, weight * concordant


def _in_ranges(ranks: Ints, weights: Floats, start: Ints, stop: Ints, bounds: Ints) -> Floats:
    """Return (2, ranges): the weight in each, and that of the ranks under its bound, with half of those equal to it.

    This descends a wavelet matrix: from the highest bit on, the ranks are parted and each range follows its bound.
    """

    def within(values: Floats) -> Floats:
        through = np.append(0.0, np.cumsum(values))
        return np.asarray(through[stop] - through[start])

    whole, under = within(weights), np.zeros(len(bounds))
    for bit in reversed(range(int(max(ranks.max(initial=0), bounds.max(initial=0))).bit_length())):
        is_low, goes_high = ranks >> bit & 1 == 0, bounds >> bit & 1 == 1
        under += within(weights * is_low) * goes_high
        lows = np.append(0, np.cumsum(is_low))
        start, stop = (np.where(goes_high, lows[-1] + end - lows[end], lows[end]) for end in (start, stop))
        ranks, weights = (np.concatenate([own[is_low], own[~is_low]]) for own in (ranks, weights))
    return np.array([whole, under + within(weights) / 2])
