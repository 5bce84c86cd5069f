"""The sensitivity, the sampler, the accounting, and an audit of all three together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from opendp import combinators, domains, measurements, metrics, mod

from benchmarks.noise_audit import CASES, EPSILON, audit
from smr_client.disclosure.bounded_sums import People, cell_sums, gram_sum, vector_sum
from smr_client.disclosure.noise import discrete_gaussian
from smr_common.protocol.label_table import Label, labels_in, table_of
from smr_common.protocol.options import make_fit
from smr_common.statistics.accounting import epsilon_of, rho_of
from tests.harness.seeded_noise import seeded_noise


@pytest.mark.parametrize("case", CASES)
def test_the_audit_passes_and_fails_with_a_tenth_of_the_noise(case):
    with seeded_noise(1):
        assert audit(case, 200).lower_bound < EPSILON
    with seeded_noise(1, 0.1):
        weak = audit(case, 200)
    assert weak.lower_bound > EPSILON
    assert 0.8 < weak.separation / (10 * weak.allowed) < 1.15  # The attack is nearly as strong as any can be.


@given(arrays(np.float64, (3, 8), elements=st.floats() | st.floats(-2, 2)), st.integers(1, 5), st.booleans())
def test_a_person_moves_no_bounded_sum_by_more_than_one(values, own, has_units):
    own = own if has_units else 1
    units, cells = np.maximum(np.arange(8), own - 1).astype(np.uint64), np.arange(8) % 4 - 1

    def sums(start):
        people, part = People(units[start:] if has_units else None, 8 - start), values[:, start:]
        return vector_sum(part, people), gram_sum(part, people), cell_sums(cells[start:], 2, people, part[0])

    for whole, rest in zip(sums(0), sums(own), strict=True):
        assert np.linalg.norm(whole.values - rest.values) <= 1 + 1e-12


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-9), (1, 1e-6), (8, 1e-5)])
def test_opendp_finds_that_the_schedules_noise_is_within_the_stated_epsilon(epsilon, delta):
    mod.enable_features("contrib")
    privacy = make_fit("y ~ x + g", family="binomial", epsilon=epsilon, delta=delta, bounds="x=0:1").privacy
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T="f64")
    scales = [privacy.scale(share) for stage in privacy.stages for share in stage.shares]
    rho = sum(measurements.make_gaussian(*space, scale=scale).map(1.002) for scale in scales)
    whole = combinators.make_zCDP_to_approxDP(measurements.make_gaussian(*space, scale=(2 * rho) ** -0.5))
    assert 0.97 * epsilon < whole.map(1.0).epsilon(delta - privacy.selection_delta) <= epsilon
    assert epsilon_of(rho_of(epsilon, delta), delta) == pytest.approx(epsilon)


def test_the_sampler_has_the_scale_that_is_asked_for_and_never_repeats():
    first, second = (discrete_gaussian(np.full(5000, 7_000_000), 2.0**20) for _ in range(2))
    assert (first.std(), first.mean()) == pytest.approx((2**20, 7_000_000), rel=0.07)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


@given(st.lists(st.sets(st.builds(Label, st.integers(0, 3), st.integers(0, 2), st.text(max_size=20))), max_size=4))
def test_the_sum_of_label_tables_gives_the_union(sets):
    assert labels_in(sum(map(table_of, sets * 2), table_of(()))) == set().union(*sets)


def test_a_table_with_too_many_labels_says_so():
    assert labels_in(table_of(Label(0, 0, str(number)) for number in range(400))) is None
