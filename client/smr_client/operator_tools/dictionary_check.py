"""Compare a site's data with a study's dictionary.

What it finds stays at the site, but goes on a page that an ethics board may read. So it gives counts, shares and
rounded medians, and names a value only if `min_cell_rows` people have it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import isfinite

import numpy as np

from smr_client.disclosure.policy import Policy
from smr_client.operator_tools.column_tallies import Tally, Value, are_shared, has_values, tally_levels, tally_numbers
from smr_client.operator_tools.unit_conversions import likely_conversions
from smr_client.reading.catalogue import SiteColumn
from smr_client.reading.scaling import Scaling
from smr_client.work.tables import FolderTable
from smr_common.arrays import Floats
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.labels import is_number_label, number_label, spelling_key, text_label
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, Numbers, Values
from smr_common.refusals import Code, Refusal
from smr_common.runtime.display import printable
from smr_common.study.plan import Evaluation, PlanVariable, StudyPlan, VariableKind
from smr_common.study.trial import column_of, try_out

_MOST_OUTSIDE = 0.01
_NAMED_LEVELS, _LEVEL_CHARACTERS = 5, 40
_PEOPLE_FOR_A_MEDIAN = 20
_HELD = {
    ColumnKind.NUMBER: "numbers",
    ColumnKind.TEXT: "text",
    ColumnKind.BOOLEAN: "true and false",
    ColumnKind.DATE: "dates",
}
_EMPTY = "The column has no value in any row; export it again, or name another with `from` in dataset.yaml."
# The details of these quote no cell. Those of any other refusal may, so a remedy stands in their place.
_WITHOUT_CELLS = (
    Code.BAD_DATASET_FILE,
    Code.DUPLICATE_HEADER,
    Code.MIXED_KINDS,
    Code.PARTIAL_COLUMN,
    Code.WRONG_KIND,
    Code.DATA_CHANGED,
    Code.DISK_FULL,
)
_REMEDIES = {
    Code.STRAY_TEXT: "`missing`, `codes` or `kind`",
    Code.AMBIGUOUS_NUMBER: "`decimal` or `kind`",
    Code.AMBIGUOUS_DATE: "`date_order` or `date_format`",
    Code.AMBIGUOUS_LEVELS: "`case`, `codes` or `levels`",
    Code.PLACEHOLDER_DATE: "`missing` or `not_missing`",
}


@dataclass(frozen=True)
class Problem:
    variable: str
    detail: str


def dictionary_problems(plan: StudyPlan, table: FolderTable, policy: Policy) -> list[Problem]:
    """Return at most one problem a variable, in the dictionary's order, after any with the column of people."""
    problems, knows_people = [], True
    try:
        for piece in table.pieces([]) if table.has_units else ():
            piece.units()
    except Refusal as refusal:
        unit, folder = table.snapshot.unit or "", table.snapshot.folder
        if refusal.reason is Code.BAD_DATASET_FILE:
            detail = "The column that tells people apart cannot be read, or is empty in some rows"
            problems.append(Problem(unit, f"{detail}; correct the files, or `unit` in dataset.yaml."))
        folder = replace(folder, settings=folder.settings.model_copy(update={"unit": None}))
        table, knows_people = replace(table, snapshot=replace(table.snapshot, folder=folder, study_unit=None)), False
    for name, variable in plan.variables.items():
        if found := _Check(plan, variable, table, policy, knows_people).problem():
            problems.append(Problem(name, printable(found)))
    return problems


@dataclass(frozen=True)
class _Check:
    plan: StudyPlan
    variable: PlanVariable
    table: FolderTable
    policy: Policy
    knows_people: bool

    @property
    def name(self) -> str:
        return self.variable.name

    def problem(self) -> str | None:
        if not self.policy.permits(self.name):
            keys = "`allowed_columns` or `denied_columns` in policy.yaml"
            return f"The site's policy does not permit the column; change {keys}, or ask for a plan without it."
        try:
            return self._of_column(self.table.snapshot.catalogue.column(self.name))
        except Refusal as refusal:
            return self._absent() if refusal.reason is Code.UNKNOWN_COLUMN else _unreadable(refusal)

    def _absent(self) -> str:
        taken = set(map(column_key, self.plan.variables))
        names = {
            key: name for name in self.policy.tellable(self.table.names()) if (key := column_key(name)) not in taken
        }
        wanted = column_key(self.name)
        longer = [key for key in names if f"_{wanted}_" in f"_{key}_"]
        if not (close := longer or get_close_matches(wanted, names, 1, 0.5)):
            return "No file has this column; if it has another name here, give that under `from` in dataset.yaml."
        nearest = names[close[0]]
        return f"No file has this column; if it is `{nearest}`, give it `from: {nearest}` in dataset.yaml."

    def _of_column(self, column: SiteColumn) -> str | None:
        kind = self.variable.kind
        if column.kind is ColumnKind.EMPTY or not self._has_values(column):
            return _EMPTY
        for report in column.placeholders:
            if report.placeholder and not report.only_open_ends:
                raise report.placeholder.refusal(self.name)
        if kind in (VariableKind.GROUP, VariableKind.FACTOR):
            return self._unknown_levels() if self.variable.levels else None
        if kind is VariableKind.BOOLEAN:
            return self._not_boolean(column)
        if column.kind is not (ColumnKind.DATE if kind is VariableKind.DATE else ColumnKind.NUMBER):
            return self._wrong_kind(column)
        return self._outside(column, self.variable.range) if self.variable.range else None

    def _has_values(self, column: SiteColumn) -> bool:
        """Text's reports list its first labels, which spares a pass over identifiers."""
        if column.kind is ColumnKind.TEXT:
            reports = (entry.report for _, entry in self.table.snapshot.entries)
            if any(own.columns[column.places[own.name]].labels for own in reports if own.name in column.places):
                return True
        return has_values(self.table, self.name)

    def _wrong_kind(self, column: SiteColumn) -> str:
        held, kind = _HELD[column.kind], self.variable.kind
        remedy = "name another column with `from`"
        if kind is VariableKind.DATE and column.kind is not ColumnKind.BOOLEAN:
            remedy = "set `kind: date` with its `date_format`, or its `origin` for a count of days,"
        elif kind is VariableKind.BOOLEAN and column.kind is ColumnKind.TEXT:
            remedy = "set `kind: boolean`, with `codes` that make its values true and false,"
        elif column.kind is ColumnKind.TEXT:
            held = "labelled values" if column.coding.labelled else held
            remedy = "set `kind: number`, with any words under `missing` or `codes`,"
        wanted = "length of time, as a number" if kind is VariableKind.TIME else kind
        return f"The column holds {held} where the study expects a {wanted}; {remedy} in dataset.yaml."

    def _not_boolean(self, column: SiteColumn) -> str | None:
        held: Values
        if column.kind is ColumnKind.BOOLEAN:
            return None
        if column.kind is ColumnKind.NUMBER:
            tally = tally_numbers(self.table, self.name, (0, 1), only_ends=True)
            if tally.stray_rows:
                remedy = "set `kind: boolean` in dataset.yaml, with `codes` or `missing` for the other values"
                return f"{_share(tally.stray_rows, tally.present)} are neither 0 nor 1, as a boolean's are; {remedy}."
            held, spelt = Numbers(np.zeros(1)), "0 and 1"
        elif column.is_yes_no:
            held, spelt = Factor(np.zeros(1, np.intp), ("no", "yes"), coding=column.coding), "words"
        else:
            return self._wrong_kind(column)
        if (analysis := next(_needing_a_boolean(self.plan, self.name, held), None)) is None:
            return None
        remedy = "set `kind: boolean` in dataset.yaml"
        return f"The column holds {spelt}, which the analysis `{analysis}` cannot take for true and false; {remedy}."

    def _unknown_levels(self) -> str | None:
        levels = self.variable.levels
        tally = tally_levels(self.table, self.name, {*levels, *map(text_label, levels)})
        if not tally.stray_rows:
            return None
        named = self._tellable(dict(tally.strays.most_common(_NAMED_LEVELS)))
        parts = [f"`{_cut(label)}` ({tally.strays[label]:,} rows{_perhaps(label, levels)})" for label in named]
        if others := len(tally.strays) - len(named):
            count = f"{others:,}" if tally.lists_all else f"over {others:,}"
            parts.append(f"{count} {'other' if len(named) == _NAMED_LEVELS else 'rare'} level{'s' * (others > 1)}")
        keys = {level.casefold() for level in levels}
        cases = [case for case in ("lower", "upper") if all(getattr(level, case)() == level for level in levels)]
        by_case = f"`case: {cases[0]}`, " if cases and any(label.casefold() in keys for label in tally.strays) else ""
        return (
            f"{_share(tally.stray_rows, tally.present)} have a level that the dictionary lacks: {', '.join(parts)}; "
            f"mend that with {by_case}`codes` or `missing` in dataset.yaml, or ask the analyst to list it."
        )

    def _outside(self, column: SiteColumn, ends: tuple[float, float]) -> str | None:
        tally = tally_numbers(self.table, self.name, ends)
        if tally.stray_rows <= _MOST_OUTSIDE * tally.present:
            return None
        is_date = column.kind is ColumnKind.DATE
        low, high = map(_day if is_date else number_label, ends)
        span = f"{low} to {high} {_cut(self.variable.measured_in)}".strip()
        said = f"{_share(tally.stray_rows, tally.present)} lie outside the range {span}"
        own = self.table.snapshot.folder.settings.for_header(self.name)[1].scaling
        values, steps = tally.sample, []
        code, rows = tally.strays.most_common(1)[0]
        others = values[values != code]
        if isfinite(code) and _is_code(code, rows, tally, others) and self._tellable({code: rows}):
            raw = float(own.inverse().apply(np.array([code]))[0]) if own else code
            spelt = _day(code) if is_date else f"{raw:.12g}"
            steps.append(
                f"{rows:,} are {spelt}, so if that stands for no value, list it under `missing` in dataset.yaml"
            )
            if tally.stray_rows - rows <= _MOST_OUTSIDE * (tally.present - rows):
                return f"{said}; {steps[0]}."
            values = others
        conversions = likely_conversions(values, ends, self.variable.measured_in) if len(values) and not is_date else []
        if conversions:
            options = (f"{c.source} to {c.target} ({_setting(c.scaling, own)})" for c in conversions[:2])
            place = "in dataset.yaml" + ", in place of its present scale" * bool(own)
            steps.append(
                f"converting {' or '.join(options)} would bring nearly all inside, so if that is right, set it {place}"
            )
        else:
            keys = "`date_order`, `date_format` or `origin`" if is_date else "`scale` or `missing`"
            steps.append(f"check how the column was recorded, and set {keys} in dataset.yaml, or tell the analyst")
        return f"{said}{self._median(values, is_date)}; {'; '.join(steps)}."

    def _median(self, values: Floats, is_date: bool) -> str:
        least = max(_PEOPLE_FOR_A_MEDIAN, self.policy.min_cell_rows)
        if len(values) < least or not self._are_shared([None], least)[0]:
            return ""
        median = float(np.quantile(values, 0.5, method="lower"))
        if is_date:
            return f", and the median is in {_day(median).rsplit('-', 2)[0]}"
        return f", and the median is about {number_label(float(f'{median:.2g}'))}"

    def _tellable(self, rows: Mapping[Value, int]) -> list[Value]:
        least = self.policy.min_cell_rows
        common = [value for value, count in rows.items() if count >= least]
        return [value for value, shared in zip(common, self._are_shared(common, least), strict=True) if shared]

    def _are_shared(self, values: Sequence[str | float | None], least: int) -> list[bool]:
        """Each is known to be in `least` rows."""
        if self.table.has_units and values:
            return are_shared(self.table, self.name, values, least)
        return [self.knows_people] * len(values)


def _unreadable(refusal: Refusal) -> str:
    said = f"The site cannot read the column, because {refusal.reason.cause}"
    if refusal.reason in _WITHOUT_CELLS and refusal.detail:
        return f"{said}: {refusal.detail}"
    remedy = _REMEDIES.get(refusal.reason, "a setting")
    return f"{said}; `smr-client inspect` shows the line and the value, and {remedy} in dataset.yaml may mend it."


def _needing_a_boolean(plan: StudyPlan, name: str, held: Values) -> Iterator[str]:
    """Yield the analyses that would refuse the column as it is held. A term may be 0 and 1, but a filter may not."""

    def suits(expr: Expr, own: Values, is_filter: bool) -> bool:
        def column(other: str) -> Values:
            return own if other == name else column_of(plan.variables[other], np.zeros(1))

        try:
            values, _ = try_out(expr, column, 1)
        except Refusal as refusal:
            return refusal.reason is not Code.WRONG_KIND
        return not is_filter or values.kind is ColumnKind.BOOLEAN

    boolean = Numbers(np.zeros(1), ColumnKind.BOOLEAN)
    for analysis in plan.analyses.values():
        task, where = analysis.task, getattr(analysis.task, "where", None)
        for expr in filter(None, [where] if isinstance(task, Evaluation) else task.expressions()):
            if (
                name in columns_of(expr)
                and suits(expr, boolean, expr == where)
                and not suits(expr, held, expr == where)
            ):
                yield analysis.name


def _is_code(code: float, rows: int, tally: Tally[float], others: Floats) -> bool:
    """Whether the commonest stray is most of them, or else is common and lies beyond every other value."""
    if 10 * rows >= 9 * tally.stray_rows or not len(others):
        return True
    low, high = others.min(), others.max()
    return rows > _MOST_OUTSIDE * tally.present and not low - (high - low) / 2 <= code <= high + (high - low) / 2


def _setting(conversion: Scaling, own: Scaling | None) -> str:
    return f"`{own.then(conversion) if own else conversion}`"


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} values ({part / whole:.1%})"


def _day(days: float) -> str:
    return str(np.datetime64(int(days), "D"))


def _cut(text: str) -> str:
    return text if len(text) <= _LEVEL_CHARACTERS else text[: _LEVEL_CHARACTERS - 3] + "..."


def _perhaps(label: str, levels: Sequence[str]) -> str:
    keys, key = {spelling_key(level): level for level in levels}, spelling_key(label[:200])
    begun = [each for each in keys if each.startswith(key) and not is_number_label(key)]
    close = begun if len(begun) == 1 else get_close_matches(key, keys, 1, 0.7)
    return f", perhaps `{_cut(keys[close[0]])}`" if close else ""
