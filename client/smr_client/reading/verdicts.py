"""Decide each column's kind from the evidence of a whole file. What stays open is a problem, not a guess."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.reading import cells
from smr_client.reading.cells import NUMERIC, Cell
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS
from smr_client.reading.evidence import Evidence, Example
from smr_client.reading.folder import DataFile
from smr_client.reading.reports import ColumnReport, Problem
from smr_client.reading.source import Source
from smr_common.formula.columns import Kind
from smr_common.formula.labels import text_label, truth_of
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.refusals import Code

_FEW_NUMBERS = 12
_PROOFS = {".": Cell.POINT, ",": Cell.COMMA}


@dataclass(frozen=True)
class SeenColumn:
    name: str
    settings: ColumnSettings
    evidence: Evidence
    orders: Sequence[tuple[str, ...]] = ()  # Each order of its levels that the file declares.


class _Unsettled(Exception):
    def __init__(self, code: Code, example: Example | None, explanation: str) -> None:
        self.code, self.example, self.explanation = code, example, explanation


def decide(file: DataFile, source: Source, columns: Sequence[SeenColumn]) -> list[ColumnReport]:
    kinds = [_kind(column) for column in columns]

    def evidence_of(*wanted: Kind) -> list[Evidence]:
        return [column.evidence for column, kind in zip(columns, kinds, strict=True) if kind in wanted]

    # One program wrote the file, so a habit that one column proves holds for the others.
    marks = source.decimal_marks.union(*map(_decimal_marks, evidence_of(Kind.NUMBER)))
    orders = {order for evidence in evidence_of(Kind.DATE) if (order := _proven_order(evidence))}
    blanks = {word for evidence in evidence_of(Kind.NUMBER, Kind.DATE) for word in evidence.weak}
    reports = []
    for column, kind in zip(columns, kinds, strict=True):
        report = ColumnReport(name=column.name, kind=kind, single_precision=column.evidence.single_precision)
        evidence = column.evidence
        weak = set(evidence.weak)
        try:
            if evidence.unsupported:
                raise _Unsettled(
                    Code.WRONG_KIND,
                    None,
                    "holds lists, durations or binary data. Export it as numbers or text to use it.",
                )
            if sum(other.name == column.name for other in columns) > 1:
                raise _Unsettled(Code.DUPLICATE_HEADER, None, "is in the header twice. Rename one.")
            if kind is Kind.TEXT:
                weak &= blanks - ({"-"} if "+" in evidence.words else set())
                _note_text(report, evidence, weak, source.warnings)
            else:
                _reject_strays(kind, column)
            if kind is Kind.NUMBER:
                report.decimal = _decimal(column, marks, source.separator)
                report.unit = _unit(column, source.warnings)
            if kind is Kind.DATE:
                report.date_form = _date_form(column, file.settings.date_order, orders)
            if kind in (Kind.TEXT, Kind.NUMBER):
                report.order = _order(column)
        except _Unsettled as fault:
            place, text = "", ""
            if fault.example:
                place, text = f", {source.locate(fault.example[0])}", f" {fault.example[1][:80]!r}"
            detail = f"{file.name}{place}, column `{column.name}`:{text} {fault.explanation}"
            report.kind, report.problem = Kind.UNUSABLE, Problem(code=fault.code, detail=detail)
        reading = {Kind.NUMBER: report.decimal, Kind.DATE: report.date_form}.get(report.kind)
        coded = {text: count for (under, text), count in evidence.coded.items() if under == reading}
        report.missing = evidence.missing + sum(evidence.weak[word] for word in weak) + sum(coded.values())
        report.missing_words = tuple(sorted({*cells.MISSING, *weak, *coded} - set(column.settings.not_missing)))
        reports.append(report)
    return reports


def _kind(column: SeenColumn) -> Kind:
    evidence = column.evidence
    if column.settings.kind:
        return Kind(column.settings.kind)
    numbers, dates = evidence.count(*NUMERIC), evidence.count(Cell.DATE)
    truths, words = evidence.count(Cell.TRUTH), evidence.count(Cell.WORD)
    if not numbers + dates + truths + words:
        return Kind.EMPTY
    if column.settings.levels or (column.orders and evidence.units):
        return Kind.TEXT
    if dates > numbers + truths + words:
        return Kind.DATE
    if not numbers:
        logical = not words + dates or set(evidence.words) - set(evidence.weak) == {"T", "F"}
        return Kind.BOOLEAN if logical else Kind.TEXT
    fractions = evidence.count(Cell.POINT, Cell.COMMA, Cell.EITHER_POINT, Cell.EITHER_COMMA)
    if evidence.count(Cell.CODE) and not fractions and not words:
        return Kind.TEXT
    others = words + dates + truths
    return Kind.TEXT if others and _are_categories(evidence, numbers, others) else Kind.NUMBER


def _are_categories(evidence: Evidence, numbers: int, others: int) -> bool:
    """Tell categories such as 1, 2, 3, "4+" or mixed codes from numbers with a stray word."""
    if others < 3 and numbers > others:
        return False
    words = set(evidence.words) - set(evidence.weak)
    distinct = len(evidence.numbers) + len(np.unique(np.concatenate([[], *evidence.stored])))
    graded = evidence.with_unit == numbers or all(any(map(str.isdigit, word)) for word in words)
    return len(words) >= distinct or (graded and distinct <= _FEW_NUMBERS)


def _note_text(report: ColumnReport, evidence: Evidence, blanks: set[str], warnings: list[str]) -> None:
    for text, row in (evidence.words | evidence.numbers).items():
        if text not in blanks:
            report.labels.setdefault(text_label(text), row)
    report.all_digits = not evidence.count(Cell.WORD, Cell.TRUTH, Cell.DATE)
    for word in evidence.weak:
        reading, key = ("missing", "not_missing") if word in blanks else ("a level", "missing")
        warnings.append(f"`{report.name}`: {word!r} is read as {reading}; `{key}` in dataset.yaml changes that")


def _reject_strays(kind: Kind, column: SeenColumn) -> None:
    evidence = column.evidence
    if kind is Kind.BOOLEAN:
        seen = evidence.words | evidence.numbers
        known = {*cells.TRUE_WORDS, *cells.FALSE_WORDS, *cells.WEAK_MISSING, "0", "1"}
        strays = [(row, text) for text, row in seen.items() if text.lower() not in known and not truth_of([text])]
        stray = min(strays, default=None)
        numbers = np.concatenate([[], *evidence.stored])
        wrong = bool(stray or evidence.count(Cell.DATE) or (np.abs(numbers - 0.5) > 0.5).any())
    else:
        foreign = (Cell.WORD, Cell.TRUTH, *(NUMERIC if kind is Kind.DATE else (Cell.DATE,)))
        stray, wrong = evidence.example(*foreign), bool(evidence.count(*foreign))
    if wrong:
        advice = "Correct it, or in dataset.yaml list it under `missing` or `codes`, or set `kind: text`."
        if kind is Kind.DATE:
            advice += " If it is one, set the column's `date_format`, or its `origin` for a count of days."
        if stray and stray[0] == 0:
            advice += " If its row belongs to the header, set `data_row`."
        raise _Unsettled(Code.STRAY_TEXT, stray, f"is not a {kind}. {advice}")


def _decimal_marks(evidence: Evidence) -> set[str]:
    return {mark for mark, cell in _PROOFS.items() if evidence.count(cell)}


def _decimal(column: SeenColumn, in_file: set[str], separator: str) -> str:
    evidence = column.evidence
    own = _decimal_marks(evidence)
    if any((np.mod(stored, 1) > 0).any() for stored in evidence.stored) and len(in_file) == 1:
        own |= in_file
    if column.settings.decimal:
        own.add(column.settings.decimal)
    if len(own) > 1:
        odd = min(own - {column.settings.decimal}, key=lambda mark: evidence.count(_PROOFS[mark]) or np.inf)
        explanation = "has another decimal mark than the rest. Correct the file."
        raise _Unsettled(Code.AMBIGUOUS_NUMBER, evidence.example(_PROOFS[odd]), explanation)
    marks = own or in_file
    if len(marks) == 1:
        return min(marks)
    if not marks and separator != ";" and evidence.units.keys() & {"$", "US$", "\u00a3"}:
        return "."  # These come with a decimal point, so $1,234 is over a thousand.
    # Where semicolons separate, the comma is usually the decimal mark. And 987 beside 1.234 looks like grouping.
    continental = separator == ";" or (separator != "," and evidence.count(Cell.INTEGER))
    doubtful = evidence.example(Cell.EITHER_COMMA, *([Cell.EITHER_POINT] if continental or marks else []))
    if doubtful:
        explanation = 'may have decimals or thousands. Set `decimal: "."` or `decimal: ","` in dataset.yaml.'
        raise _Unsettled(Code.AMBIGUOUS_NUMBER, doubtful, explanation)
    return "."


def _unit(column: SeenColumn, warnings: list[str]) -> str:
    evidence = column.evidence
    units = sorted(filter(None, evidence.units), key=evidence.units.__getitem__)
    if len({cells.currency_of(unit) for unit in units}) > 1:
        explanation = f"has another unit than the {units[0]} above it. Convert the column to one, or set `kind: text`."
        raise _Unsettled(Code.AMBIGUOUS_NUMBER, evidence.units[units[-1]], explanation)
    if units != ["%"]:
        return cells.currency_of(units[0]) if units else ""
    coded = sum(count for (mark, text), count in evidence.coded.items() if mark == "." and "%" not in text)
    if evidence.with_unit + coded < evidence.count(*NUMERIC):
        explanation = "is among numbers of which only some have a per cent sign. Give it to all or to none."
        raise _Unsettled(Code.AMBIGUOUS_NUMBER, evidence.units.get("", evidence.units["%"]), explanation)
    warnings.append(f"`{column.name}`: percentages are read as fractions, so 10% is 0.1")
    return "%"


def _order(column: SeenColumn) -> tuple[str, ...]:
    if column.settings.levels:
        return tuple(dict.fromkeys(map(text_label, column.settings.levels)))
    try:
        return tuple(merge_orders({f"part {number}": order for number, order in enumerate(column.orders, 1)}))
    except OrderConflict as conflict:
        explanation = f"has two orders of levels: {conflict}. List its `levels` in dataset.yaml."
        raise _Unsettled(Code.AMBIGUOUS_LEVELS, None, explanation) from None


def _proven_order(evidence: Evidence) -> str | None:
    possible = [order for order in ORDERS if order not in evidence.bad_dates]
    return possible[0] if len(possible) == 1 else None


def _date_form(column: SeenColumn, declared: str | None, in_file: set[str]) -> str:
    evidence = column.evidence
    form = column.settings.date_format or declared or _proven_order(evidence)
    remedy = f"set its `date_format` in dataset.yaml, as in `columns: {{{column.name}: {{date_format: '%d/%m/%y'}}}}`."
    if form is None and evidence.bad_dates:
        explanation = f"is no date, fits no one order, or lacks its century. Correct it, or {remedy}"
        raise _Unsettled(Code.AMBIGUOUS_DATE, max(evidence.bad_dates.values()), explanation)
    if form is None and evidence.open_date and len(in_file) != 1:
        explanation = "may have the day or the month first. Set `date_order: dmy` or `mdy` in dataset.yaml."
        raise _Unsettled(Code.AMBIGUOUS_DATE, evidence.open_date, explanation)
    if form in evidence.bad_dates:
        century = "" if column.settings.date_format else ", or lacks its century"
        explanation = f"is not a date in the form {form}{century}. Correct it, list it under `missing`, or {remedy}"
        raise _Unsettled(Code.STRAY_TEXT, evidence.bad_dates[form], explanation)
    return form or min(in_file, default=ORDERS[0])
