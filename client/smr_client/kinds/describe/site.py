"""Describe a party's columns. Step 0 tells kinds and labels, and one more step all the figures.

The aggregator chooses nothing: bins, rounding and what is withheld follow from the rows and the rules alone.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from smr_client.design.people import Headcount
from smr_client.design.pieces import Piece
from smr_client.design.sketches import Coverage
from smr_client.disclosure.releases import DescriptionRelease, Release, SumsRelease
from smr_client.disclosure.special_rules import may_tell_figures
from smr_client.evidence import Cells, Evidence, Load
from smr_client.kinds.describe.binning import bin_leaves
from smr_client.kinds.describe.grid_search import search_grid
from smr_client.kinds.describe.levels import (
    Labels,
    common_labels,
    count_of,
    declared_orders,
    natural_order,
    own_table,
    told_counts,
)
from smr_client.kinds.describe.moments import rounded_moments
from smr_client.kinds.describe.ranks import NO_NUMBERS
from smr_client.kinds.describe.scan import NOBODY, Scan, ScanSettings, loads_by_person, scan
from smr_client.kinds.describe.strictest import under_strictest_rules
from smr_client.kinds.describe.weighting import Cell, scanner, weighted_cells
from smr_client.work.base import Work, bad_request
from smr_client.work.pool_survey import note_remainders, party_coverage, votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.levels import order_source
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Expr
from smr_common.kinds.describe.figures import (
    FACTORS,
    QUANTITIES,
    SUBJECT,
    ColumnFigures,
    Figures,
    WeightedColumn,
    WeightedFigures,
)
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.protocol.messages import Description, Planned, Query, Variable
from smr_common.refusals import Code, Refusal

_KINDS = (*FACTORS, *QUANTITIES, ColumnKind.UNUSABLE)


@dataclass(frozen=True)
class Outline:
    """The party's count of rows, its groups, and each column's kind and labels."""

    description: Description
    people: int
    groups: Labels
    labels: list[Labels | None]  # None unless the column is a factor whose levels are few enough.
    coverage: Coverage

    @property
    def cells(self) -> list[Cells]:
        return [Cells("", np.array([*own.people.values()])) for own in (self.groups, *self.labels) if own]


class DescribeWork(Work[DescribeColumns]):
    counts_people = True
    _scanned: tuple[ScanSettings, Scan] | None = None

    def describe(self, step: Step) -> Release:
        outline = self._outline(under_strictest_rules(step))
        self.memory = _digest(outline)
        evidence = Evidence(rows=np.array([outline.people]), cells=outline.cells, loads=(), leverage=None)
        return DescriptionRelease(outline.description, evidence, outline.coverage)

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Query) or (question.round, question.subject, question.arrays) != (1, SUBJECT, ()):
            raise bad_request("A description has one round, and the aggregator chooses nothing in it.")
        outline = self._outline(step := under_strictest_rules(step))
        if _digest(outline) != self.memory:
            raise Refusal(Code.DATA_CHANGED, detail="The policy changed which levels may be told.")
        return _Round(self, outline, step).release()

    @cached_property
    def absent(self) -> dict[Expr, ColumnKind]:
        names, found = self.table.names(), {}
        for expr in self.task.variables:
            columns = columns_of(expr)
            kinds = {self.table.kind(name) if matching_columns(name, names) else None for name in columns}
            if ColumnKind.UNUSABLE in kinds:
                found[expr] = ColumnKind.UNUSABLE
            elif None in kinds or (ColumnKind.EMPTY in kinds and isinstance(expr, Column)):
                found[expr] = ColumnKind.EMPTY
        return found

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        read = [expr for expr in self.task.variables if expr not in self.absent]
        read += [expr for expr in (self.task.by, self.task.where, self.task.weights) if expr is not None]
        return self.table.pieces(list(dict.fromkeys(name for expr in read for name in columns_of(expr))))

    def scanned(self, step: Step) -> tuple[ScanSettings, Scan]:
        source = ScanSettings(self.task, self.site, step.rules.max_levels, not step.party.has_older_member, self.absent)
        if self._scanned is None or self._scanned[0] != source:
            self._scanned = source, scan(source, self.pieces, self.table.executor)
        return self._scanned

    def _outline(self, step: Step) -> Outline:
        own, by = self.scanned(step)[1], self.task.by
        coverage = party_coverage(Coverage(own.covered, own.whole, rounded=True), step)
        rows, people = count_of(own.groups, own.groups.rows)
        flags = [[*(column.kind is kind for kind in _KINDS), column.identifier] for column in own.columns]
        totals, found = step.total(
            "rows and kinds", lambda: (np.array([rows, people, own.dropped], np.uint64), *votes(flags)), for_job=True
        )
        step.rules.check(Evidence(rows=totals[1:2].astype(np.float64), cells=(), loads=(), leverage=None))
        if own.fault:  # Rules on counts come first.
            raise own.fault
        kinds = [_party_kind([kind for kind, flag in zip(_KINDS, row, strict=False) if flag]) for row in found]
        factors = [place for place, kind in enumerate(kinds) if kind in FACTORS and not found[place, -1]]
        overall = [reduce(Headcount.join, own.columns[place].levels.values() or [NOBODY]) for place in factors]
        described = (self.task.variables[place] for place in factors)
        natural = [partial(natural_order, expr, self._order(expr)) for expr in described]
        groups, *told = common_labels(step, [own.groups, *overall], [lambda labels: [], *natural])
        if groups is None:
            raise Refusal(Code.MAX_LEVELS, spell(by) if by else "", f"It has over {step.rules.max_levels} levels.")
        labels = [dict(zip(factors, told, strict=True)).get(place) for place in range(len(kinds))]
        cells = zip([own.groups, *overall], [groups, *told], strict=True)
        note_remainders(step, people, [counts.people[k] for counts, some in cells if some for k in some.people])
        exprs = (by, *self.task.variables)
        orders = declared_orders(step, [self._order(expr) for expr in exprs], [groups if by else None, *labels])
        response, *variables = map(Variable, (ColumnKind.TEXT if by else ColumnKind.EMPTY, *kinds), orders)
        description = Description(int(totals[0]), int(totals[2]), response, tuple(variables), 0, 0)
        return Outline(description, int(totals[1]), groups, labels, coverage())

    def _order(self, expr: Expr | None) -> tuple[str, ...]:
        source = None if expr is None or expr in self.absent else order_source(expr)
        return self.table.order(source.name) if isinstance(source, Column) else ()


def _party_kind(kinds: list[ColumnKind]) -> ColumnKind:
    return ColumnKind.UNUSABLE if len(kinds) > 1 else kinds[0] if kinds else ColumnKind.EMPTY


def _digest(outline: Outline) -> str:
    return hashlib.sha256(
        repr(
            (outline.description, *(own and (own.people, own.second) for own in (outline.groups, *outline.labels)))
        ).encode()
    ).hexdigest()


class _Round:
    """Works out the figures from the party's totals, and gathers the evidence for each that is told."""

    def __init__(self, work: DescribeWork, outline: Outline, step: Step) -> None:
        self._work, self._outline, self._step = work, outline, step
        self._source, self._own = work.scanned(step)
        self._variables = outline.description.variables
        listed = outline.description.response.levels if work.task.by else tuple(outline.groups.people)
        self._shown = {group: listed.index(group) for group in outline.groups.counted}
        self._at = list(self._shown.values())
        self._columns = [ColumnFigures.withheld(len(listed), len(own.levels)) for own in self._variables]
        self._rows = np.full(len(listed), np.nan)
        self._blocks = [float(outline.people)]
        self._cells = outline.cells
        self._loads: list[Load] = []

    def release(self) -> Release:
        self._count_rows_and_levels()
        self._summarise_numbers()
        weighted = self._weighted() if self._work.task.weights else None
        evidence = Evidence(rows=np.array(self._blocks), cells=self._cells, loads=self._loads, leverage=None)
        what = f"counts, rounded moments and bins of {len(self._columns)} column(s) in {len(self._shown)} group(s)"
        what += ", and rounded weighted figures" * bool(weighted)
        return SumsRelease(Figures(self._rows, self._columns, weighted).to_sums(), evidence, what)

    def _weighted(self) -> WeightedFigures:
        """No weighted figure is told where the unweighted one is withheld."""
        cells = [Cell(group) for group in self._shown]
        for place, (variable, column) in enumerate(zip(self._variables, self._columns, strict=True)):
            for group, at in self._shown.items():
                if not np.isnan(column.counts[at]).all():
                    cells.append(Cell(group, place, variable.levels))
                elif not np.isnan(column.sd[at]):
                    cells.append(Cell(group, place, (), float(column.mean[at]), float(column.sd[at]) or 1.0))
        weight = np.full_like(self._rows, np.nan)
        columns = [
            WeightedColumn(weight.copy(), weight.copy(), weight.copy(), own.counts * np.nan) for own in self._columns
        ]
        if not cells:
            return WeightedFigures(weight, columns)
        found = weighted_cells(self._step, cells, scanner(self._source, self._work.pieces, self._work.table.executor))
        self._loads += found.loads
        for number, cell in enumerate(cells):
            at = self._shown[cell.group]
            if cell.column is None:
                weight[at] = found.weight[number]
                continue
            (own := columns[cell.column]).weight[at] = found.weight[number]
            if cell.levels:
                own.shares[at] = found.shares[number] + 0 * self._columns[cell.column].counts[at]
            else:
                own.mean[at], own.sd[at] = found.mean[number], found.sd[number]
        return WeightedFigures(weight, columns)

    def _count_rows_and_levels(self) -> None:
        factors = {place: labels for place, labels in enumerate(self._outline.labels) if labels}

        def own() -> Arrays:
            tables = (
                own_table([self._own.columns[place].levels.get(group, NOBODY) for group in self._shown], labels)
                for place, labels in factors.items()
            )
            rows = np.array([self._own.groups.rows[group] for group in self._shown])
            values = np.array([[column.count(group) for group in self._shown] for column in self._own.columns])
            shaped = values.reshape(len(self._columns), len(self._shown), 2)
            return tuple(array.astype(np.uint64) for array in (rows, shaped, *tables))

        rows, values, *tables = (array.astype(np.float64) for array in self._step.total("counts", own))
        self._rows[self._at], self._people = rows, values[..., 1]
        for variable, column, counts in zip(self._variables, self._columns, values[..., 0], strict=True):
            if variable.kind is not ColumnKind.UNUSABLE:
                column.missing[self._at] = rows - counts
        for (place, labels), table in zip(factors.items(), tables, strict=True):
            counts, people = told_counts(table, labels, self._step.rules.min_cell_rows)
            self._cells.append(Cells(spell(self._work.task.variables[place]), people))
            for label, by_group in counts.items():
                self._columns[place].counts[self._at, self._variables[place].levels.index(label)] = by_group

    def _summarise_numbers(self) -> None:
        work, step, rules = self._work, self._step, self._step.rules
        enough = {
            (place, group): people
            for place, variable in enumerate(self._variables)
            for group, people in zip(self._shown, self._people[place], strict=True)
            if variable.kind in QUANTITIES and may_tell_figures(rules, people)
        }
        if not enough:
            return
        summaries = [self._own.columns[place].numbers.get(group, NO_NUMBERS) for place, group in enough]
        leaves = search_grid(step, summaries)
        by_person = partial(loads_by_person, self._source, pieces=work.pieces, executor=work.table.executor)
        moments = rounded_moments(step, list(enough), summaries, leaves, by_person if work.table.has_units else None)
        self._blocks += enough.values()
        self._loads += moments.loads
        for (place, group), own, mean, sd in zip(enough, leaves, moments.mean, moments.sd, strict=True):
            column, at, binned = self._columns[place], self._shown[group], bin_leaves(own, rules.min_cell_rows)
            column.mean[at], column.sd[at] = mean, sd
            if binned.histogram.is_informative:
                column.histograms[at] = binned.histogram
                self._cells.append(Cells(spell(work.task.variables[place]), binned.people))
