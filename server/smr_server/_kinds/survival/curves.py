"""From the last counts to the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import nan

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell
from smr_common.kinds.survival.exchanges import ENTRY, LogRankSums, settled, stratum_count
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.agreement import order_warnings
from smr_common.protocol.messages import Description, Plan
from smr_server._inference.sites import contribution, listed, site_warnings
from smr_server._kinds.survival.blur import possible_tables
from smr_server._kinds.survival.estimates import CurveEstimates
from smr_server._kinds.survival.grids import ACCURACY, FEWEST_POINTS, steps_of, worth_showing
from smr_server._kinds.survival.incidence import Causes, incidence_bands
from smr_server._kinds.survival.life_table import LifeTable, test_of
from smr_server._kinds.survival.result import Curve, ExactTest, Point, SurvivalCurves
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Parties

_MOST_BLUR = 0.05
_MOST_MEDIAN_BLUR = 0.1  # Of survival there. The median's interval covers it.
_TEST_ACCURACY = 0.03


@dataclass(frozen=True)
class Counted:
    """All that the parties told."""

    plan: Plan
    descriptions: dict[str, Description]
    grid: Floats
    counts: Sequence[Floats]  # Of each party.
    times: Sequence[float]  # To report.
    log_rank: LogRankSums | None
    causes: Causes | None = None

    @cached_property
    def table(self) -> LifeTable:
        """It has a row for each curve."""
        table = LifeTable(self.grid, np.sum(self.counts, axis=0))
        return self.causes.table(table) if self.causes else table


def curves_of(task: Survival, counted: Counted, parties: Parties) -> SurvivalCurves:
    plan, table = counted.plan, counted.table
    tables = possible_tables(counted.grid, counted.counts, task.scale)
    estimates = CurveEstimates.of(tables, table, stratum_count(plan, task.strata))
    labels = map(level_names, task.model.formula.variables, plan.variables)
    names = [", ".join(levels) or "all" for levels in product(*labels)]
    worthy, bands = worth_showing(table, len(counted.counts)), estimates.interval(task.level)
    groups = [
        _Group(names[at], at, counted, estimates, bands, None if task.times else worthy[at])
        for at in np.flatnonzero(table.rows).tolist()
    ]
    sites = tuple(contribution(name, each, None, parties) for name, each in counted.descriptions.items())
    exact = counted.log_rank and test_of(counted.log_rank)
    is_same = task.is_stratified_by_site or sum(len(site.members or (site,)) for site in sites) == 1
    return SurvivalCurves(
        job=parties.job,
        formula=task.formula(),
        where=spell(task.where) if task.where else None,
        level=task.level,
        rows=round(table.rows.sum()),
        response_levels=plan.response,
        curves=tuple(group.curve for group in groups),
        log_rank_test=exact if exact and is_same else estimates.test,
        stratified_log_rank_test=ExactTest(**vars(exact), strata=task.strata_names()) if exact else None,
        sites=sites,
    ).with_warnings(
        *_curve_warnings(groups, len(sites)),
        *_test_warnings(task, estimates, bool(exact), is_same),
        *site_warnings(sites),
        *WarningCode.LEVEL_ORDER.each(order_warnings(task.model, counted.descriptions)),
    )


def incidence_of(task: Survival, counted: Counted, parties: Parties) -> SurvivalCurves:
    causes, table = counted.causes, counted.table
    assert causes
    estimates = CurveEstimates.of(causes.possible_tables(counted.grid, counted.counts, task.scale), table, 0)
    labels = map(level_names, task.model.formula.variables[:-1], counted.plan.variables)
    names = [*product((", ".join(levels) or "all" for levels in product(*labels)), causes.names)]
    worthy, bands = worth_showing(table, len(counted.counts)), incidence_bands(estimates, task.level)
    groups = [
        _Group("{}, cause {}".format(*names[at]), at, counted, estimates, bands, None if task.times else worthy[at])
        for at in np.flatnonzero(table.rows).tolist()
    ]
    sites = tuple(contribution(name, each, None, parties) for name, each in counted.descriptions.items())
    return SurvivalCurves(
        job=parties.job,
        formula=task.formula(),
        where=spell(task.where) if task.where else None,
        level=task.level,
        rows=sum(site.rows for site in sites),
        response_levels=(causes.censoring, *causes.names),
        curves=tuple(_as_incidence(group.curve, *names[group.at]) for group in groups),
        log_rank_test=None,
        sites=sites,
    ).with_warnings(
        *causes.cautions(),
        *_curve_warnings(groups, len(sites)),
        *site_warnings(sites),
        *WarningCode.LEVEL_ORDER.each(order_warnings(task.model, counted.descriptions)),
    )


def _as_incidence(curve: Curve, group: str, cause: str) -> Curve:
    def turned(point: Point) -> Point:
        incidence, high, low = (
            nan if own is None else 1 - own for own in (point.survival, point.conf_low, point.conf_high)
        )
        return Point(point.time, None, low, high, point.at_risk, incidence)

    points, steps = (tuple(map(turned, own)) for own in (curve.points, curve.steps))
    return Curve(group, curve.rows, curve.events, nan, None, points, steps, cause=cause)


@dataclass(frozen=True)
class _Group:
    name: str
    at: int
    counted: Counted
    estimates: CurveEstimates
    bands: tuple[Floats, Floats]
    worthy: Bools | None  # Where to report, if the analyst named no times.

    @property
    def blur(self) -> Floats:
        return np.asarray(self.estimates.blur[self.at])

    @cached_property
    def reported(self) -> dict[float, int]:
        """Each time, with its place in the grid."""
        times = np.array(self.counted.times)
        places = self.counted.grid.searchsorted([*map(settled, times)])
        shown = np.ones(len(times), dtype=bool)
        if self.worthy is not None:
            followed = self.counted.table.at_risk[self.at, places] > 0
            shown = self.worthy[places] | (followed & (np.cumsum(followed) <= FEWEST_POINTS))
        return dict(zip(times[shown].tolist(), places[shown].tolist(), strict=True))

    @cached_property
    def drawn(self) -> tuple[Ints, bool]:
        """The places of the plot's steps, and whether blur ends it."""
        followed = (self.estimates.at_risk[self.at] >= 0.5) & np.isfinite(self.blur)
        followed &= np.cumsum(self.counted.table.at_risk[self.at, ::-1])[::-1] > 0
        start = int(followed.argmax())
        blurred = np.flatnonzero(followed & (self.blur > _MOST_BLUR))
        stop = int(blurred[0]) if len(blurred) else len(followed) - int(followed[::-1].argmax())
        followed[stop:] = False
        steps = steps_of(self.estimates.survival[self.at], followed)
        return steps[(steps >= start) & (steps < stop)], bool(len(blurred))

    @cached_property
    def curve(self) -> Curve:
        table, grid = self.counted.table, self.counted.grid
        low, high = (self._half_time(band[self.at]) for band in self.bands)
        return Curve(
            group=self.name,
            rows=round(table.rows[self.at]),
            events=round(table.events[self.at].sum()),
            expected=float(self.estimates.expected[self.at]),
            median=None if self.hides_median else self._half_time(self.estimates.survival[self.at]),
            median_conf_low=nan if low is None or self.hides_median else low,
            median_conf_high=nan if high is None or self.hides_median else high,
            points=tuple(self._point(time, place) for time, place in self.reported.items()),
            steps=tuple(self._point(settled(grid[place]), place) for place in self.drawn[0].tolist()),
        )

    @cached_property
    def hides_median(self) -> bool:
        blur = self.blur[self.estimates.survival[self.at] <= 0.5 + 1e-9][:1]
        return not self.counted.causes and bool((blur > _MOST_MEDIAN_BLUR).any())

    def _half_time(self, curve: Floats) -> float | None:
        """As in R, a curve that stays at exactly a half has its median in the middle of that plateau."""
        known = np.isfinite(self.blur)
        reached, passed = (self.counted.grid[known & (curve <= 0.5 + margin)] for margin in (1e-9, -1e-9))
        return settled((reached[0] + (passed if len(passed) else reached)[0]) / 2) if len(reached) else None

    def _point(self, time: float, place: int) -> Point:
        at_risk = round(self.estimates.at_risk[self.at, place])
        if self.blur[place] > _MOST_BLUR:
            return Point(time, None, None, None, at_risk)
        survival, low, high = (float(each[self.at, place]) for each in (self.estimates.survival, *self.bands))
        return Point(time, survival, low, high, at_risk)

    def times_blurred(self, least: float, most: float) -> list[str]:
        times = [f"{time:g}" for time, place in self.reported.items() if least < self.blur[place] <= most]
        return [f"{self.name} (at {listed(times)})"] * bool(times)

    @property
    def enters_late(self) -> bool:
        entries = self.counted.grid[self.counted.table.counts[ENTRY, self.at] > 0]
        return bool(len(entries) and entries[0] > 0)


def _curve_warnings(groups: Sequence[_Group], parties: int) -> Iterator[Caution]:
    pool = " A pool of the sites would blur less." * (parties > 2)
    if hidden := [text for group in groups for text in group.times_blurred(_MOST_BLUR, np.inf)]:
        yield (
            WarningCode.BLURRED_CURVE.saying(
                f"No estimate is given for {listed(hidden)}. Sites blur their times, and so few rows are at risk "
                "there, "
                f"or before, that this may have moved the curve by over {_MOST_BLUR}.{pool}"
            )
        )
    if rough := [text for group in groups for text in group.times_blurred(ACCURACY, _MOST_BLUR)]:
        yield (
            WarningCode.BLURRED_CURVE.saying(
                f"Blurred times may have moved the curve by {ACCURACY} to {_MOST_BLUR} for {listed(rough)}. The "
                "intervals "
                f"are wider to cover that.{pool * (not hidden)}"
            )
        )
    if hidden := [group.name for group in groups if group.hides_median]:
        yield WarningCode.BLURRED_CURVE.saying(
            f"No median is given for {listed(hidden)}: blurred times may have moved the curve there too far."
        )
    if ended := [g.name for g in groups if any(p.survival and not p.at_risk for p in g.curve.points)]:
        yield WarningCode.NOBODY_AT_RISK.saying(
            f"Nobody is at risk at some times for {listed(ended)}; the curve keeps its last value there."
        )
    if late := [group for group in groups if group.enters_late]:
        times = listed([f"{time:g}" for time in sorted({time for group in late for time in group.reported})])
        yield (
            WarningCode.BLURRED_CURVE.saying(
                "Rows enter late. Sites hide the earliest one or two entries and events, and those can move the "
                "curve at "
                f"every later time ({times}). Start where many are at risk: Surv(pmax(start, 60), stop, event) is "
                "survival from 60."
            )
        )


def _test_warnings(task: Survival, estimates: CurveEstimates, has_exact: bool, is_same: bool) -> Iterator[Caution]:
    test = estimates.test
    if test and not has_exact:
        cause = "a site's rules allow none" if task.exact_test else "it needs every site, and the aggregator, upgraded"
        yield WarningCode.BLURRED_TEST.saying(f"There is no exact log-rank test, as {cause}.")
    if test and not (has_exact and is_same) and estimates.test_blur > max(_TEST_ACCURACY * test.statistic, 0.005):
        yield (
            WarningCode.BLURRED_TEST.saying(
                f"The log-rank statistic over all sites comes from blurred times, and may be off by "
                f"{estimates.test_blur:.2g}, which is over {_TEST_ACCURACY:.0%}."
                + " The one within sites is exact."
                * has_exact
            )
        )
