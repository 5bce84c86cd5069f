"""The guard's arithmetic, against NumPy's and pandas's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smr_client.guard.adding import counts_by_key, together
from smr_client.guard.span import Span


def run_together(works):
    """Add up as a pool does: words modulo 2^64, and real numbers in its range and to its resolution."""
    totals, results = None, []
    while not results:
        addends = []
        for work in works:
            try:
                addends.append(work.send(totals))
            except StopIteration as end:
                results.append(end.value)
        assert len(addends) in (0, len(works))
        assert all(np.abs(array).max(initial=0) < 2.0**116 for own in addends for array in own)
        totals = tuple(
            sum(parts) if parts[0].dtype == np.uint64 else sum(np.round(part * 2.0**128) for part in parts) / 2.0**128
            for parts in zip(*addends, strict=True)
        )
    return results


def spans_of(batches, members):
    parts = np.array_split(np.arange(batches[0].shape[1]), members)
    spans = [Span.empty(len(part)) for part in parts]
    for batch in batches:
        spans = run_together([span.extended(batch[:, part]) for span, part in zip(spans, parts, strict=True)])
    return spans[0].rank, np.concatenate([span.leverage for span in spans])


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 4))
def test_leverages_are_those_of_the_whole_matrix_at_any_scale(seed, rank, members):
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(rank, 40))
    vectors = np.vstack([basis, rng.integers(-2, 3, (6, rank)) @ basis, np.zeros((1, 40))])
    scaled = rng.permutation(vectors) * 10.0 ** rng.integers(-250, 250, (len(vectors), 1))
    found, leverage = spans_of(np.array_split(scaled, 3), members)
    assert found == rank
    assert leverage == pytest.approx(np.square(np.linalg.qr(basis.T).Q).sum(axis=1), abs=1e-7)


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("size", [1, 1e-4, 1e-8])
def test_a_difference_that_a_gram_matrix_would_hide_isolates_its_row(size, members):
    ages = np.random.default_rng(1).uniform(20, 70, 1_000)
    marked = ages + size * (np.arange(1_000) == 7)
    for batches in ([np.array([ages, marked])], [ages[None], marked[None]]):
        assert np.flatnonzero(spans_of(batches, members)[1] > 0.999).tolist() == [7]


def test_a_pools_counts_are_never_too_low_and_seldom_too_high():
    rng = np.random.default_rng(1)
    every = rng.integers(0, 2**64, 3_000, dtype=np.uint64)
    held = rng.random((3, len(every))) < 0.4
    works = [together([counts_by_key(every[own], np.ones(own.sum(), dtype=int), 5)]) for own in held]
    for own, (counts,) in zip(held, run_together(works), strict=True):
        excess = counts - held.sum(axis=0)[own]
        assert excess.min() == 0 and (excess > 0).mean() < 0.01
