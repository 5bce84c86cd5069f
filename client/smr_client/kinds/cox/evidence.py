"""What the rules need to know about a Cox model's sums.

Only rows that share a risk set count: a filter on the event, or a clever stratum, could leave few of those in a
large site. Counts are of people, and a load is that of a person's rows together.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from smr_client.disclosure.special_rules import check_hazard_clusters, check_risk_sets, withheld_of_events
from smr_client.evidence import Cells, Evidence, Leverage, Load, SquaredLoad
from smr_client.kinds.cox.likelihood import PartialLikelihood
from smr_client.kinds.cox.sample import Sample
from smr_client.reducer import Reduced
from smr_client.work.event_work import count_people
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats, Ints
from smr_common.formula.spelling import spell
from smr_common.statistics.scoring import inverse_root

_TILE = 2**14
_HARMLESS = 0.1  # Under this, a bound on a leverage stands in for it.


def people(person: Ints) -> int:
    return int(np.count_nonzero(np.bincount(person)))


def largest_sum(values: Floats, owner: Ints) -> Floats:
    return np.array(np.bincount(owner, values).max(initial=0.0), dtype=np.float64)


@dataclass(frozen=True)
class RiskCounts:
    """The party's counts, checked. They hold for every beta."""

    compared: float  # People in a risk set with another row.
    events: float | None  # Rows with an event; None if that would tell of a few rows without one.
    testable: bool  # Whether there are enough events for the test of proportional hazards.
    fractional_weights: bool
    variation: Floats  # Each column's sum of squares within components.
    cells: Sequence[Cells]
    leverage: Leverage
    event_weights: Load

    def evidence(self, rows: float, loads: Sequence[Load] = (), cells: Sequence[Cells] = ()) -> Evidence:
        """A party without events sends zeros, which tell of all its `rows`."""
        return Evidence(
            rows=np.array([self.compared or rows]),
            cells=[*self.cells, *cells],
            loads=[self.event_weights, *loads],
            leverage=self.leverage,
        )


def take_census(
    sample: Sample, versions: Callable[[], Iterable[Sample]], step: Step, name: str, tag: str
) -> RiskCounts:
    """The sums will be averaged over `versions` of the sample, as imputed sets are. Only recorded levels count."""
    design, sets, rules = sample.design, sample.risk_sets, step.rules
    event, person = sample.all_event, sample.all_person

    def counts() -> Arrays:
        groups = sample.person, sample.person[sets.event], sample.person[sets.survivors], person[event], person[~event]
        levels = [count_people(sample.person, own.classes(sample.rows) + 1, own.size + 1)[1:] for own in factors]
        return np.array([*map(people, groups)], dtype=np.float64), *levels

    def sums() -> Arrays:
        weights = sample.all_weight
        flags = [(weights != np.floor(weights)).any(), *withheld_of_events(rules, failed, without)]
        gram = np.mean([(each.x * each.weight) @ each.x.T for each in versions()], axis=0)
        return np.array([event.sum(), weights @ event], dtype=np.float64), gram, *votes(flags)

    factors = [cells for cells in design.cell_sets if cells.factor is not None]
    (compared, failed, survived, with_event, without), *levels = step.total(f"counts {tag}", counts, for_job=True)
    check_risk_sets(rules, name, compared, failed, with_event)
    cells = [Cells(name, np.array([failed, survived, with_event]))]
    cells += [Cells(factor.name, found) for factor, found in zip(factors, levels, strict=True)]
    if compared:
        rules.check(Evidence(rows=np.array([compared]), cells=cells, loads=[], leverage=Leverage(design.p, 0.0, "")))

    # Members may differ in their rules, so they vote on what to withhold.
    (events, weight), gram, flags = step.total(f"sums {tag}", sums, for_job=True)
    weights = spell(design.model.fit.weights) if design.model.fit.weights else name
    event_weights = Load(weights, np.array(weight), largest_sum(sample.all_weight * event, person))
    leverages = [_leverage(each, gram) for each in versions()]
    fractional, few_without, few_failed = (flags > 0).tolist()
    return RiskCounts(
        compared=float(compared),
        events=None if few_without else float(events),
        testable=not few_failed,
        fractional_weights=fractional,
        variation=np.diag(gram)[:-1],
        cells=cells,
        leverage=replace(
            max(leverages, key=lambda each: each.largest), largest=fmean(each.largest for each in leverages)
        ),
        event_weights=event_weights,
    )


def _leverage(sample: Sample, gram: Floats) -> Leverage:
    """Find the largest share of the variation within components, in any direction, that goes with one person's rows."""
    design, x, component = sample.design, sample.x, sample.risk_sets.component
    if not np.isfinite(gram).all():
        return Leverage(design.p, np.inf, "")
    root = inverse_root(gram)
    if not root.size or not len(component):
        return Leverage(design.p, 0.0, "")
    hats = np.concatenate([np.square(root.T @ x[:, at : at + _TILE]).sum(0) for at in range(0, len(component), _TILE)])
    own, whole = sample.weight, np.bincount(component, sample.weight)[component]
    if design.has_units:
        pair = np.unique(sample.person * (component[-1] + 1) + component, return_inverse=True)[1]
        own = np.bincount(pair, sample.weight)[pair].astype(np.float64)
    others = np.where(whole > own, whole - own, np.inf)
    bounds = np.bincount(sample.person, hats * sample.weight * (1 + own / others))  # Exact for a person of one row.
    largest, column = 0.0, 0
    for person in np.argsort(-bounds, kind="stable"):
        if bounds[person] <= largest * (1 + 1e-9):
            break
        rows = np.flatnonzero(sample.person == person)
        weighted, starts = x[:, rows] * sample.weight[rows], np.flatnonzero(np.diff(component[rows], prepend=-1))
        sums = np.add.reduceat(weighted, starts, axis=1)  # Without the person, the components' means move too.
        part = weighted @ x[:, rows].T + (sums / others[rows][starts]) @ sums.T
        values, vectors = np.linalg.eigh(root.T @ part @ root)
        pull = root @ vectors[:, -1]
        largest, column = max((largest, column), (float(values[-1]), int(np.abs(part @ pull * pull).argmax())))
        if bounds[person] < _HARMLESS:
            largest = max(largest, float(bounds[person]))
    offsets = design.model.fit.formula.offsets
    return Leverage(design.p, largest, spell(offsets[0]) if column == design.p else design.layout.term_of(column))


def count_clusters(step: Step, sample: Sample, name: str) -> tuple[float, Cells]:
    """Return the party's clusters, and their count for the rules."""

    def counts() -> Arrays:
        sizes = count_people(sample.person, sample.cluster, int(sample.cluster.max(initial=-1)) + 1)
        found = np.array([people(sample.all_cluster), np.count_nonzero(sizes)], dtype=np.float64)
        return found, *votes([step.rules.small_cells(sizes).any()])

    (everywhere, clusters), small = step.total("clusters", counts)
    check_hazard_clusters(step.rules, name, clusters, bool(small.any()), sample.design.p)
    return everywhere, Cells(name, np.array(clusters))


def squared_scores(census: RiskCounts, name: str, sample: Sample, at: PartialLikelihood) -> Reduced:
    """Return the `meat`. No cluster may dominate by its score, or by its size."""
    scores = np.array([np.bincount(sample.cluster, row) for row in at.score_residuals()], dtype=np.float64).T
    root = np.diag(np.where(census.variation > 0, census.variation, np.inf) ** -0.5)
    owner = np.zeros(len(scores), dtype=np.intp)
    owner[sample.cluster] = sample.person
    own = Reduced().with_groups("meat", owner, np.ones(len(scores)), scores, scores, root=root, label=name)
    return own.watching("sizes", np.square(np.bincount(sample.cluster), dtype=np.float64), owner, name)


def time_leverage(step: Step, sample: Sample, name: str, g: Floats) -> Load:
    """Sums weighted by 1, g and g^2 combine into any quadratic in g, which must not single out an event."""
    sets = sample.risk_sets
    powers = g[sets.event_time] ** np.arange(3)[:, None] * np.sqrt(sample.weight[sets.events])
    (gram,) = step.total("powers", lambda: (powers @ powers.T,))
    hats = np.square(inverse_root(gram).T @ powers).sum(axis=0)
    return SquaredLoad(name, np.array(1.0), np.minimum(largest_sum(hats, sample.person[sets.events]), 1.0))
