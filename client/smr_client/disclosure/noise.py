"""The one release of a job with --epsilon, and the only place where noise is drawn. No I/O.

Invariants:
- It takes only bounded sums, and only the job's schedule says how much noise each gets.
- The noise is OpenDP's exact discrete Gaussian, added to integers. It has no seed.
- A member of a pool adds its share of the noise to a sum on the same grid as every other's, so they add exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from statistics import NormalDist

import numpy as np

from smr_client.disclosure.bounded_sums import Bounded, BoundedLabels
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import Release
from smr_client.rules import Rules
from smr_common.arrays import Arrays, Floats, Ints
from smr_common.protocol.label_table import Label, table_of
from smr_common.protocol.messages import Answer, Sums
from smr_common.protocol.privacy import Privacy
from smr_common.refusals import Code, Refusal

_GRID = 2**20  # Steps in the most that one person can add.
MOST_NUMBERS = 2**20  # In one array. Rounding them all to the grid then adds under 0.001 to the sensitivity.


def require_sampler() -> None:
    try:
        import opendp.measurements  # noqa: F401
    except ImportError:
        raise Refusal(Code.MISSING_NOISE, detail="Run `pip install opendp`.") from None


def discrete_gaussian(centres: Ints, scale: float) -> Ints:
    require_sampler()
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T="f64")
    return np.array(measurements.make_gaussian(*space, scale=scale)(centres.tolist()), dtype=np.int64)


def _with_noise(values: Floats, scale: float) -> Floats:
    if not values.size:
        return values
    steps = np.rint(values.ravel() * _GRID).astype(np.int64)
    return (discrete_gaussian(steps, scale * _GRID) / _GRID).reshape(values.shape)


def selection_rule(privacy: Privacy, share: float) -> tuple[float, float]:
    """Return the noise on each label's count, and the count that it must then pass. Each site selects by itself."""
    factors = len(privacy.usage.factors)
    scale = privacy.scale(share) * sqrt(factors)
    return scale, 1 + 2 / _GRID - scale * NormalDist().inv_cdf(privacy.selection_delta / factors)


@dataclass(frozen=True)
class NoisyRelease(Release):
    privacy: Privacy
    stage: int
    members: int  # Of the pool; 1 for a site alone.
    sums: Sequence[Bounded | BoundedLabels]
    declared: Sequence[Label] = ()  # Levels from dataset.yaml, which no row has a say in.

    def review(self, rules: Rules) -> None:
        """No rule on the rows applies: a refusal would tell of them without noise."""
        sizes = [each.values.size if isinstance(each, Bounded) else 0 for each in self.sums]
        if len(sizes) != len(self.privacy.stages[self.stage].shares) or max(sizes, default=0) > MOST_NUMBERS:
            raise Refusal(Code.BAD_REQUEST, detail="The sums are not those of the job's schedule, or are too many.")

    def body(self, policy: Policy, row_set: int) -> Answer:
        """Each call draws new noise. The gate calls once for a stage, and keeps what it sent."""
        return Sums(
            tuple(
                _with_noise(each.values, self.privacy.scale(share, self.members))
                if isinstance(each, Bounded)
                else self._selected(each, share)
                for each, share in zip(self.sums, self.privacy.stages[self.stage].shares, strict=True)
            )
        )

    def zeros(self) -> Arrays:
        """Return arrays of the shapes that would leave."""
        return tuple(np.zeros_like(each.values) if isinstance(each, Bounded) else table_of(()) for each in self.sums)

    def _selected(self, labels: BoundedLabels, share: float) -> Floats:
        scale, threshold = selection_rule(self.privacy, share)
        found = list(self.declared)
        for factor, counts in enumerate(labels.counts):
            noisy = _with_noise(np.array(list(counts.values()), dtype=np.float64), scale)
            found += [Label(factor, 0, text) for text, count in zip(counts, noisy, strict=True) if count > threshold]
        return table_of(found)

    def summary(self) -> str:
        return f"sums with noise ({self.privacy.stages[self.stage].subject})"

    @property
    def is_part(self) -> bool:
        return True
