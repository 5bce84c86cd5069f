"""Measure a lower bound on a job's epsilon, by telling two neighbouring data sets apart from what their sites send.

The attacker plays the aggregator, knows every other row, and uses the likelihood ratio of all the job's replies. The
extra row, or person, is so extreme that it fills the bound of every sum. In a pool, one member gives its noise away.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from scipy.stats import beta

from smr_client.disclosure import noise
from smr_client.disclosure.noise import NoisyRelease
from smr_common.arrays import Floats
from smr_common.kinds.describe.task import DescribeColumns, read_variables
from smr_common.kinds.noisy_glm.sums import COUNT_EDGES
from smr_common.kinds.noisy_glm.task import START
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Describe, Plan, Query, Question, Sums
from smr_common.protocol.options import make_fit
from tests.harness.in_process import NO_RULES, Pool, Site, piece_of

EPSILON, DELTA, CONFIDENCE = 1.0, 1e-6, 0.95
CASES = ("row", "person", "pool", "describe")


@dataclass(frozen=True)
class Audit:
    lower_bound: float  # On epsilon.
    separation: float  # Of the two data sets, in standard deviations of the attacker's statistic.
    allowed: float  # The most that the job's rho allows.


def _task(case: str) -> Task:
    fit = make_fit("y ~ x", epsilon=EPSILON, delta=DELTA, bounds="x=-3:3,y=-3:3")
    table = DescribeColumns(read_variables(["x", "y"]))
    return PrivateDescribe(table, EPSILON, DELTA, fit.bounds, refines=True) if case == "describe" else fit


def _questions(task: Task) -> list[Question]:
    assert task.privacy
    if isinstance(task, PrivateDescribe):
        edges, stages = (np.linspace(-3, 3, 31),) * 2, enumerate(task.privacy.stages[1:], 1)
        return [Describe(), *(Query(Plan((), ((), ()), 0), n, stage.subject, edges * (n > 1)) for n, stage in stages)]
    arrays = (np.eye(2), np.zeros(2), np.ones(1))
    return [Describe()] + [
        Query(Plan((), ((),), 0), number, stage.subject, (COUNT_EDGES,) if stage.subject == START else arrays)
        for number, stage in enumerate(task.privacy.stages[1:], 1)
    ]


class _World:
    """The releases of the sites whose noise the attacker does not know."""

    def __init__(self, case: str, has_target: bool) -> None:
        task, rng, sites = _task(case), np.random.default_rng(0), []
        for number in range(3 if case == "pool" else 1):
            extra = (30 if case == "person" else 1) * (has_target and number == 0)
            x, y = (np.append(rng.normal(size=50), [extreme] * extra) for extreme in (1e3, 1e15))
            columns = {"x": x, "y": y, "id": np.minimum(np.arange(len(x)), 50)}
            sites.append(
                Site(f"s{number}", task, [piece_of(columns, unit="id" if case == "person" else None)], NO_RULES)
            )
        if case == "pool":
            Pool("pool", sites)
        self._policy = sites[0].policy
        self._releases = [
            [site.pipeline.compute(step, question, NO_RULES) for step, question in enumerate(_questions(task))]
            for site in sites[:2]
        ]

    def observe(self) -> Floats:
        bodies = ([release.body(self._policy, 0) for release in own] for own in self._releases)
        return np.asarray(
            np.sum([_flat([a for b in own if isinstance(b, Sums) for a in b.arrays]) for own in bodies], 0)
        )

    def exact(self) -> Floats:
        with patch.object(noise, "discrete_gaussian", lambda centres, scale: centres):
            return self.observe()

    def precisions(self) -> Floats:
        """Return what the schedule says of each number's noise, up to a common factor."""
        releases = [release for release in self._releases[0] if isinstance(release, NoisyRelease)]
        return _flat(
            [
                np.full(np.size(getattr(sums, "values", ())), share)
                for release in releases
                for sums, share in zip(release.sums, release.privacy.stages[release.stage].shares, strict=True)
            ]
        )


def _flat(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays])


def _bound(without: Floats, beside: Floats, threshold: float) -> float:
    """From Clopper and Pearson's limits on the two rates of passing the threshold."""
    trials, tail = len(without), (1 - CONFIDENCE) / 2
    false, true = int((without > threshold).sum()), int((beside > threshold).sum())
    most = beta.ppf(1 - tail, false + 1, trials - false) if false < trials else 1.0
    least = beta.ppf(tail, true, trials - true + 1) if true else 0.0
    return float(np.log(max((least - DELTA) / most, 1.0)))


def audit(case: str, trials: int) -> Audit:
    """Half of the trials choose the threshold, and the other half measure."""
    worlds, privacy = [_World(case, has_target) for has_target in (False, True)], _task(case).privacy
    assert privacy
    direction = (worlds[1].exact() - worlds[0].exact()) * worlds[0].precisions()
    without, beside = (np.array([world.observe() @ direction for _ in range(trials)]) for world in worlds)
    candidates = np.quantile(without[::2], np.linspace(0.5, 1, 51))
    threshold = max(candidates, key=lambda each: _bound(without[::2], beside[::2], each))
    separation = (beside.mean() - without.mean()) / np.sqrt((beside.var() + without.var()) / 2)
    return Audit(_bound(without[1::2], beside[1::2], threshold), float(separation), (2 * privacy.rho) ** 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=600, help="For each data set.")
    trials, draw = parser.parse_args().trials, noise.discrete_gaussian
    print("| Target | Lower bound on epsilon | Separation | Allowed | Lower bound with a tenth of the noise |")
    print("| --- " * 5 + "|")
    for case in CASES:
        found = audit(case, trials)
        with patch.object(noise, "discrete_gaussian", lambda centres, scale: draw(centres, scale / 10)):
            weak = audit(case, trials)
        # With less noise the separation is measured ten times as well.
        figures = (found.lower_bound, weak.separation / 10, found.allowed, weak.lower_bound)
        print(f"| {case} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main()
