"""Hear each party's outline and figures, and lay them side by side."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isnan, nan

import numpy as np

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, are_spellings_of_truth, look_alikes, truth_of
from smr_common.formula.levels import level_names, order_levels, order_source
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.describe import figures
from smr_common.kinds.describe.figures import FACTORS, Figures
from smr_common.kinds.describe.task import DescribeColumns, name_of
from smr_common.protocol.messages import Describe, Description, Plan, Query, Sums, Variable
from smr_common.refusals import Code
from smr_server._kinds.describe.combining import (
    Part,
    WeightedPart,
    drawn_edges,
    factor_group,
    number_group,
    pooled_histogram,
    standardised_difference,
    with_coverage,
)
from smr_server._kinds.describe.joining import as_compared, with_joined_levels
from smr_server._kinds.describe.quantiles import TOLERANCE
from smr_server._kinds.describe.result import OVERALL, Described, DescribedColumn, Group, Participant, is_told
from smr_server._kinds.describe.weighting import smd_error, weighted_group
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties

_BALANCED = 0.1  # The usual limit of a standardised mean difference.
_COVERAGE_REVISION = 3


@dataclass(frozen=True)
class _Levels:
    order: list[str]
    by_party: dict[str, list[str]]  # Each party's labels, as `order` spells them.


def run(task: DescribeColumns, parties: Parties) -> Dialogue[Described]:
    outlines = yield from parties.require(Describe(), Description)
    if any(len(outline.variables) != len(task.variables) for outline in outlines.values()):
        raise SmrError("rejected", "A site described other columns than the job's.")
    for place, expr in enumerate(task.variables):
        if all(outline.variables[place].kind is ColumnKind.EMPTY for outline in outlines.values()):
            raise SmrError(
                Code.UNKNOWN_COLUMN,
                f"No site has a value of `{name_of(expr)}`. `smr-server columns` lists what they have.",
            )
    query = Query(Plan((), (), parties.min_block_rows), 1, figures.SUBJECT)
    answers = yield from parties.require(query, Sums)
    told = {name: Figures.from_sums(answers[name], outlines[name], task.by is not None) for name in outlines}
    table = _Table(task, outlines, told, parties.revision >= _COVERAGE_REVISION)
    columns = tuple(map(table.column, range(len(task.variables))))
    return Described(
        job=parties.job,
        rows=sum(outline.rows for outline in outlines.values()),
        by=name_of(task.by) if task.by else None,
        where=spell(task.where) if task.where else None,
        columns=columns,
        weights=spell(task.weights) if task.weights else None,
        sites=tuple(
            Participant(name, o.rows, o.rows_dropped, parties.pools.get(name), o.rows_filtered or None)
            for name, o in outlines.items()
        ),
    ).with_warnings(*table.warnings)


def _with_smd(column: DescribedColumn) -> DescribedColumn:
    return replace(column, smd=standardised_difference(as_compared(column))) if column.overall else column


def _lacks_weighted(part: Part) -> bool:
    """Whether the party told a figure of the rows, and withheld it under the weights."""
    has_counts = not all(map(isnan, (part.counts or {}).values()))
    return bool(part.values) and (
        isnan(part.weighted.weight) if has_counts else isnan(part.weighted.sd) > isnan(part.sd)
    )


class _Table:
    def __init__(
        self, task: DescribeColumns, outlines: Mapping[str, Description], told: Mapping[str, Figures], covers: bool
    ) -> None:
        """`covers` says whether the analyst's release knows of how many rows a figure is."""
        self._task, self._outlines, self._told, self._covers = task, outlines, told, covers
        self.warnings: list[Caution] = []
        self._hidden = {name: outlines[name].rows - float(np.nansum(own.rows)) for name, own in told.items()}
        self._groups = _Levels([OVERALL], {name: [OVERALL] for name in outlines})
        if dropped := sum(outline.rows_dropped for outline in outlines.values()):
            lacks = [f"no `{name_of(task.by)}`"] if task.by else []
            text = (
                f"{dropped:,} row(s) have {' or '.join(lacks + ['no weight'] * bool(task.weights))}, and are left out."
            )
            self.warnings.append(WarningCode.DROPPED_ROWS.saying(text))
        if task.by is not None:
            by = name_of(task.by)
            self._groups = self._agree(task.by, {name: outline.response for name, outline in outlines.items()})
            self._warn(
                [name for name, rows in self._hidden.items() if rows],
                f"`{by}` has a rare level at {{}}. That group is withheld there, with another if the totals would give "
                "it back. Join rare levels, or form a pool.",
            )

    def column(self, place: int) -> DescribedColumn:
        expr, name = self._task.variables[place], name_of(self._task.variables[place])
        kind, usable = self._kind(name, {party: outline.variables[place] for party, outline in self._outlines.items()})
        levels = self._agree(expr, usable if kind in FACTORS else {})
        parts = {party: dict(self._parts(party, place, usable, levels)) for party in self._outlines}
        everyone = [part for own in parts.values() for part in own.values()]
        everyone += [Part(rows) for rows in self._hidden.values() if rows]
        edges = () if kind in FACTORS else drawn_edges(pooled_histogram(everyone))

        def group(label: str, own: Sequence[Part], by_group: Sequence[Sequence[Part]]) -> Group:
            if kind in FACTORS:
                return factor_group(label, own, levels.order)
            found = number_group(label, own, self._task.quantiles, edges)
            return with_coverage(found, by_group, edges) if self._covers else found

        grouped = {label: list(self._parts_of(label, parts)) for label in self._groups.order}
        groups = tuple(group(label, own, [own]) for label, own in grouped.items())
        column = DescribedColumn(name, kind, groups, edges=edges or None)
        if self._task.by is not None:
            column = replace(column, overall=group(OVERALL, everyone, list(grouped.values())))
        column = _with_smd(with_joined_levels(column) if self._covers else column)
        by_party = {party: list(parts[party].values()) for party in usable}
        self._explain(column, by_party)
        if self._task.weights is None:
            return column
        self._warn(
            [party for party, own in by_party.items() if any(map(_lacks_weighted, own))],
            f"Weighted figures of `{name}` are withheld at {{}}: a few rows hold most of a group's weight there. Trim "
            "the weights with pmin(), or form a pool.",
        )
        groups = tuple(map(weighted_group, column.groups, grouped.values()))
        overall = column.overall and weighted_group(column.overall, everyone)
        if overall and overall.partial and any(not is_told((own.partial or own).mean) for own in groups):
            overall = replace(overall, partial=replace(overall.partial, mean=nan, sd=nan, figure_rows=None))
        column = _with_smd(replace(column, groups=groups, overall=overall, edges=None, unweighted=column))
        if not (overall and column.smd is not None and is_told(column.smd)):
            return column
        error = smd_error(list(grouped.values()))
        if error > max(abs(column.smd - _BALANCED), _BALANCED / 5):
            self.warnings.append(
                WarningCode.ROUGH_BALANCE.saying(
                    f"Sites round weighted figures, so the SMD of `{name}` is {column.smd:.2f} give or take "
                    f"{error:.2f}, and may lie on either side of {_BALANCED}. Trim the weights with pmin()."
                )
            )
        return replace(column, smd_error=error)

    def _parts(
        self, party: str, place: int, usable: Mapping[str, Variable], levels: _Levels
    ) -> Iterator[tuple[str, Part]]:
        column, labels = self._told[party].columns[place], levels.by_party.get(party, [])
        for at, (group, rows) in enumerate(zip(self._groups.by_party[party], self._told[party].rows, strict=True)):
            if not isnan(rows):
                counts = dict(zip(labels, column.counts[at], strict=False))
                part = Part(rows, column.missing[at], column.mean[at], column.sd[at], column.histograms[at], counts)
                weighted = WeightedPart()
                if told := self._told[party].weighted:
                    weight, mean, sd, shares = (array[at] for array in told.columns[place])
                    weighted = WeightedPart(told.weight[at], weight, mean, sd, dict(zip(labels, shares, strict=False)))
                lacking = Part(rows, column.missing[at], weighted=WeightedPart(weighted.total))
                yield group, replace(part, weighted=weighted) if party in usable else lacking

    def _parts_of(self, group: str, parts: Mapping[str, Mapping[str, Part]]) -> Iterator[Part]:
        for party, own in parts.items():
            if group in own:
                yield own[group]
            elif self._hidden[party]:
                yield Part(self._hidden[party], is_bound=True)

    def _kind(self, name: str, variables: Mapping[str, Variable]) -> tuple[ColumnKind, dict[str, Variable]]:
        """Return the kind that most rows have, and the parties that have it."""
        families = {party: ColumnKind.TEXT if own.kind in FACTORS else own.kind for party, own in variables.items()}
        rows: Counter[ColumnKind] = Counter()
        for party, family in families.items():
            rows[family] += self._outlines[party].rows * (family not in (ColumnKind.EMPTY, ColumnKind.UNUSABLE))
        family = rows.most_common(1)[0][0]
        usable = {party: variables[party] for party, own in families.items() if own is family and rows[family]}
        for other in dict.fromkeys(own for party, own in families.items() if party not in usable):
            messages = {
                ColumnKind.EMPTY: f"`{name}` is absent or empty at {{}}. Those rows count as missing.",
                ColumnKind.UNUSABLE: f"`{name}` cannot be read at {{}}, or a pool's members disagree on its kind. "
                "Ask for it to be settled with `smr-client inspect`.",
            }
            differs = f"`{name}` is {other} at {{}}, and {family} elsewhere. Set its `kind` or `codes` in dataset.yaml."
            self._warn(
                [party for party, own in families.items() if own is other],
                messages.get(other, differs),
                WarningCode.UNUSABLE_COLUMN,
            )
        return ColumnKind.BOOLEAN if {own.kind for own in usable.values()} == {ColumnKind.BOOLEAN} else family, usable

    def _agree(self, expr: Expr, variables: Mapping[str, Variable]) -> _Levels:
        lists = {party: list(variable.levels) for party, variable in variables.items()}
        truths = truth_of(label for labels in lists.values() for label in labels)
        if truths and are_spellings_of_truth(filter(None, lists.values())):
            lists = {party: [LOGICAL_LEVELS[truths[label]] for label in labels] for party, labels in lists.items()}
        if any(len(set(labels)) < len(labels) for labels in lists.values()):
            lists = {party: list(variable.levels) for party, variable in variables.items()}
        labels = {label for own in lists.values() for label in own}
        for one, other in look_alikes(labels):
            self.warnings.append(
                WarningCode.LOOK_ALIKES.saying(
                    f"`{name_of(expr)}` has both {one!r} and {other!r}. A site may need `codes` to join them."
                )
            )
        order = sorted(labels)
        with suppress(SmrError, OrderConflict):  # Such as a reference level that is rare.
            declared = merge_orders({party: own for party, own in lists.items() if own != sorted(own)})
            order = order_levels(expr, labels, {order_source(expr): declared}.get)
        names = dict(zip(order, level_names(expr, tuple(order)), strict=True))
        return _Levels(list(names.values()), {party: [names[label] for label in own] for party, own in lists.items()})

    def _explain(self, column: DescribedColumn, parts: Mapping[str, Sequence[Part]]) -> None:
        name = column.name
        if column.kind in FACTORS:
            short = [
                p for p, own in parts.items() if any(np.nansum([*(o.counts or {}).values()]) < o.values for o in own)
            ]
            self._warn(
                short,
                f"Counts of `{name}` are withheld at {{}}: a level is rare there, or there are too many. So is any "
                "count that would give a rare one back.",
            )
            if column.joined is not None:
                self.warnings.append(
                    WarningCode.JOINED_LEVELS.saying(
                        f"The withheld levels of `{name}` are counted as one, \N{LEFT DOUBLE QUOTATION MARK}"
                        f"{column.joined_name}\N{RIGHT DOUBLE QUOTATION MARK}, with any that are too rare to be "
                        "named. Any SMD or test is of the levels so joined."
                    )
                )
            return
        self._warn(
            [party for party, own in parts.items() if any(part.values and isnan(part.sd) for part in own)],
            f"Figures of `{name}` are withheld at {{}}: a group has too few values there, or one or two would show.",
        )
        if any(group.partial and (group.partial.quantile_error or 0) > TOLERANCE for group in column.all_groups):
            self.warnings.append(
                WarningCode.ROUGH_QUANTILES.saying(
                    f"Some quantiles of `{name}` are not certain to be within 3 percentile points."
                )
            )

    def _warn(self, parties: Sequence[str], message: str, code: WarningCode = WarningCode.WITHHELD) -> None:
        if parties:
            listed = ", ".join(parties[:12]) + ", ..." * (len(parties) > 12)
            self.warnings.append(code.saying(listed.join(message.rsplit("{}", 1))))
