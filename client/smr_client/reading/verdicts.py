"""Decide each column's kind from the evidence of a whole file. What stays open is a problem, not a guess."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from smr_client.reading import cells, codes
from smr_client.reading.cells import NUMERIC, Cell
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS
from smr_client.reading.evidence import Example, FormatClues
from smr_client.reading.folder import DataFile
from smr_client.reading.missing_codes import days_among
from smr_client.reading.placeholders import is_open_end, spelt
from smr_client.reading.reports import ColumnReport, Problem
from smr_client.reading.source import Source
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import are_codes, is_number_label, number_label, text_label, truth_of, verbatim_label
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.refusals import Code

_FEW_NUMBERS = 12
_MOST_LEVELS = 200  # Typed text with more different numbers than this holds measurements.
_PROOFS = {".": Cell.POINT, ",": Cell.COMMA}


@dataclass(frozen=True)
class SeenColumn:
    name: str
    settings: ColumnSettings
    evidence: FormatClues
    orders: Sequence[tuple[str, ...]] = ()  # Each order of its levels that the file declares.
    codes: dict[str, float] = field(default_factory=dict)  # The number behind each value label.
    header: str = ""  # As the file has it.
    is_strict: bool = False  # A database's text, in which no word stands for missing.


class _Unsettled(Exception):
    def __init__(self, code: Code, example: Example | None, explanation: str) -> None:
        self.code, self.example, self.explanation = code, example, explanation

    def problem(self, file: DataFile, source: Source, name: str) -> Problem:
        place, text = "", ""
        if self.example:
            place, text = f", {source.locate(self.example[0])}", f" {self.example[1][:80]!r}"
        return Problem(code=self.code, detail=f"{file.name}{place}, column `{name}`:{text} {self.explanation}")


def decide(file: DataFile, source: Source, columns: Sequence[SeenColumn]) -> list[ColumnReport]:
    kinds = [_kind(column) for column in columns]

    def evidence_of(*wanted: ColumnKind) -> list[FormatClues]:
        return [column.evidence for column, kind in zip(columns, kinds, strict=True) if kind in wanted]

    # One program wrote the file, so a habit that one column proves holds for the others.
    numeric = [evidence for evidence in evidence_of(ColumnKind.NUMBER) if not _may_be_lists(evidence)]
    marks = source.decimal_marks.union(*map(_decimal_marks, numeric))
    orders = {order for evidence in evidence_of(ColumnKind.DATE) if (order := _proven_order(evidence))}
    blanks = {word for evidence in evidence_of(ColumnKind.NUMBER, ColumnKind.DATE) for word in evidence.weak}
    uses = Counter(column.name for column in columns)
    reports = []
    for column, kind in zip(columns, kinds, strict=True):
        evidence = column.evidence
        report = ColumnReport(name=column.name, kind=kind, single_precision=evidence.single_precision)
        report.header, report.durations = column.header, _are_durations(evidence)
        report.is_constant, report.used_codes = evidence.seems_constant(), sorted(evidence.used_codes)
        weak = set(evidence.weak)
        try:
            if evidence.unsupported:
                raise _Unsettled(Code.WRONG_KIND, None, "holds lists or the like. Export it as numbers or text.")
            if uses[column.name] > 1:
                raise _Unsettled(Code.DUPLICATE_HEADER, None, "is in the header twice. Rename one.")
            if kind is ColumnKind.NUMBER and not (column.settings.kind or column.settings.decimal or report.durations):
                _find_codes(report, column, marks, source)
            if report.kind is ColumnKind.TEXT:
                weak &= weak if report.numerals else blanks - ({"-"} if "+" in evidence.words else set())
                weak = set() if column.is_strict else weak
                _note_text(report, column, weak, source.warnings)
                if column.is_strict and report.all_digits and evidence.numbers and not _is_declared(file, column):
                    source.warnings.append(_stored_as_text(column))
            else:
                _reject_strays(kind, column)
            if report.kind is ColumnKind.NUMBER:
                report.decimal = _decimal(column, marks, source.separator)
                report.unit = "days" if report.durations else _unit(column, source.warnings)
            if kind is ColumnKind.DATE:
                report.date_form = _date_form(column, file.settings.date_order, orders)
                _note_placeholders(report, column, file, source)
            if kind in (ColumnKind.TEXT, ColumnKind.NUMBER):
                report.order = _order(column, report.verbatim)
            _note_scaling(report, column)
        except _Unsettled as fault:
            report.kind, report.problem = ColumnKind.UNUSABLE, fault.problem(file, source, column.name)
        reading = {ColumnKind.NUMBER: report.decimal, ColumnKind.DATE: report.date_form}.get(
            kind if report.numerals else report.kind
        )
        coded = {text: count for (under, text), count in evidence.coded.items() if under == reading}
        report.missing = evidence.missing + sum(evidence.weak[word] for word in weak) + sum(coded.values())
        report.missing_words = tuple(sorted({*cells.MISSING, *weak, *coded} - set(column.settings.not_missing)))
        reports.append(report)
    return reports


def _kind(column: SeenColumn) -> ColumnKind:
    evidence = column.evidence
    if column.settings.kind:
        return ColumnKind(column.settings.kind)
    numbers, dates = evidence.count(*NUMERIC), evidence.count(Cell.DATE)
    truths, words = evidence.count(Cell.TRUTH), evidence.count(Cell.WORD, Cell.CLOCK, Cell.DURATION)
    if not numbers + dates + truths + words:
        return ColumnKind.EMPTY
    if column.settings.levels or column.codes or (column.orders and evidence.units):
        return ColumnKind.TEXT
    if _are_durations(evidence) and evidence.count(Cell.DURATION):
        return ColumnKind.NUMBER
    if dates > numbers + truths + words:
        return ColumnKind.DATE
    if not numbers:
        logical = not words + dates or set(evidence.words) - set(evidence.weak) == {"T", "F"}
        return ColumnKind.BOOLEAN if logical else ColumnKind.TEXT
    fractions = evidence.count(Cell.POINT, Cell.COMMA, Cell.EITHER_POINT, Cell.EITHER_COMMA)
    if evidence.count(Cell.CODE) and not fractions and not words and not evidence.long_integers:
        return ColumnKind.TEXT
    others = words + dates + truths
    return (
        ColumnKind.TEXT
        if others and (evidence.typed or _are_categories(evidence, numbers, others))
        else ColumnKind.NUMBER
    )


def _are_durations(evidence: FormatClues) -> bool:
    spans = evidence.count(Cell.CLOCK, Cell.DURATION)
    return spans > 0 and spans + evidence.count(Cell.WEAK_MISSING) == evidence.counts.total()


def _may_be_lists(evidence: FormatClues) -> bool:
    return codes.may_be_lists(evidence.numbers)


def _find_codes(report: ColumnReport, column: SeenColumn, marks: set[str], source: Source) -> None:
    """Make a column of numerals text, if they are codes or the file says that they are text."""
    evidence, texts = column.evidence, column.evidence.numbers
    remedy = "Set its `kind` to `text` or `number` in dataset.yaml."
    if evidence.count(Cell.WORD, Cell.TRUTH, Cell.DATE, Cell.CLOCK, Cell.DURATION):
        return
    if _may_be_lists(evidence) and "," not in marks:
        if not marks and not evidence.typed:
            raise _Unsettled(Code.AMBIGUOUS_NUMBER, evidence.example(Cell.COMMA), f"may be a list of codes. {remedy}")
        report.kind = ColumnKind.TEXT
    elif evidence.long_integers or codes.are_grades(texts):
        report.kind, report.numerals = ColumnKind.TEXT, True
    elif evidence.typed and (len(texts) <= _MOST_LEVELS or codes.twin(texts)):
        report.kind, report.only_typed = ColumnKind.TEXT, not are_codes(texts)
        with suppress(_Unsettled):
            report.decimal, report.unit = _decimal(column, marks, source.separator), _unit(column, [])
            report.numerals = True
        source.warnings.append(_stored_as_text(column))
    elif codes.may_be_diagnoses(texts) and (twin := codes.twin(texts)):
        explanation = f"may be another code than {twin[:-1]!r}, or the same number. {remedy}"
        raise _Unsettled(Code.AMBIGUOUS_NUMBER, (texts[twin], twin), explanation)


def _is_declared(file: DataFile, column: SeenColumn) -> bool:
    own = file.settings.for_header(column.name)[1]
    return bool(own.kind or own.levels or own.codes)


def _stored_as_text(column: SeenColumn) -> str:
    return f"`{column.name}` is stored as text; `kind: number` in dataset.yaml makes it numbers"


def _note_placeholders(report: ColumnReport, column: SeenColumn, file: DataFile, source: Source) -> None:
    evidence, settings = column.evidence, column.settings
    source.warnings += [f"`{column.name}`: {word!r} is read as missing" for word in evidence.weak if word[0].isdigit()]
    if found := evidence.dates.placeholders(days_among((*settings.missing, *settings.not_missing), settings)):
        example = evidence.dates.first_rows[found[0]], spelt(found[0])
        explanation = "seems to stand for no date. List it under `missing` or `not_missing` in dataset.yaml."
        report.placeholder = _Unsettled(Code.PLACEHOLDER_DATE, example, explanation).problem(file, source, column.name)
        report.only_open_ends = bool(is_open_end(np.array(found)).all())


def _note_scaling(report: ColumnReport, column: SeenColumn) -> None:
    report.scaling = scaling = column.settings.scaling
    if scaling is None or report.kind is ColumnKind.EMPTY:
        return
    if report.kind is not ColumnKind.NUMBER:
        held = {ColumnKind.BOOLEAN: "true and false", ColumnKind.DATE: "dates"}.get(report.kind, "text")
        remedy = "Remove them"
        if column.codes:
            held, remedy = "labelled values", "Remove them, or set `kind: number` to scale the codes"
        elif report.kind is ColumnKind.TEXT:
            remedy += ", or set `kind: number` and list any words under `missing` or `codes`"
        explanation = f"holds {held}, but `scale` and `offset` in dataset.yaml are for numbers. {remedy}."
        raise _Unsettled(Code.BAD_DATASET_FILE, None, explanation)
    if column.evidence.overflows:
        explanation = f"has a number that `{scaling}` makes infinite. Correct dataset.yaml, or the file."
        raise _Unsettled(Code.BAD_DATASET_FILE, None, explanation)
    levels = np.array([float(level) for level in report.order if is_number_label(level)])
    report.order = tuple(dict.fromkeys(map(number_label, scaling.apply(levels).tolist())))


def _are_categories(evidence: FormatClues, numbers: int, others: int) -> bool:
    """Tell categories such as 1, 2, 3, "4+" or mixed codes from numbers with a stray word."""
    if others < 3 and numbers > others:
        return False
    words = set(evidence.words) - set(evidence.weak)
    distinct = len(evidence.numbers) + len(np.unique(np.concatenate([[], *evidence.stored])))
    graded = evidence.with_unit == numbers or all(any(map(str.isdigit, word)) for word in words)
    return len(words) >= distinct or (graded and distinct <= _FEW_NUMBERS)


def _note_text(report: ColumnReport, column: SeenColumn, blanks: set[str], warnings: list[str]) -> None:
    evidence, report.codes = column.evidence, column.codes
    texts = evidence.words | evidence.numbers
    # pandas writes whole numbers beside a missing value as 1.0 and 2.0.
    floats = all(text.endswith(".0") for text in evidence.numbers)
    report.verbatim = are_codes(texts) or ((evidence.typed or column.settings.kind == "text") and not floats)
    report.verbatim |= column.is_strict
    for text, row in texts.items():
        if text not in blanks:
            report.labels.setdefault(report.label(text), row)
    report.all_digits = not evidence.count(Cell.WORD, Cell.TRUTH, Cell.DATE, Cell.CLOCK, Cell.DURATION)
    for word in () if column.is_strict else evidence.weak:
        reading, key = ("missing", "not_missing") if word in blanks else ("a level", "missing")
        warnings.append(f"`{report.name}`: {word!r} is read as {reading}; `{key}` in dataset.yaml changes that")


def _reject_strays(kind: ColumnKind, column: SeenColumn) -> None:
    evidence = column.evidence
    if kind is ColumnKind.BOOLEAN:
        seen = evidence.words | evidence.numbers
        known = {*cells.TRUE_WORDS, *cells.FALSE_WORDS, *cells.WEAK_MISSING, "0", "1"}
        strays = [(row, text) for text, row in seen.items() if text.lower() not in known and not truth_of([text])]
        stray = min(strays, default=None)
        numbers = np.concatenate([[], *evidence.stored])
        wrong = bool(stray or evidence.count(Cell.DATE) or (np.abs(numbers - 0.5) > 0.5).any())
    else:
        foreign = [Cell.WORD, Cell.TRUTH, *(NUMERIC if kind is ColumnKind.DATE else (Cell.DATE,))]
        foreign += [] if kind is ColumnKind.NUMBER and _are_durations(evidence) else [Cell.CLOCK, Cell.DURATION]
        stray, wrong = evidence.example(*foreign), bool(evidence.count(*foreign))
    if wrong:
        advice = "Correct it, or in dataset.yaml list it under `missing` or `codes`, or set `kind: text`."
        if kind is ColumnKind.DATE:
            advice += " If it is one, set the column's `date_format`, or its `origin` for a count of days."
        if stray and stray[0] == 0:
            advice += " If its row belongs to the header, set `data_row`."
        raise _Unsettled(Code.STRAY_TEXT, stray, f"is not a {kind}. {advice}")


def _decimal_marks(evidence: FormatClues) -> set[str]:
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


def _order(column: SeenColumn, verbatim: bool) -> tuple[str, ...]:
    label = verbatim_label if verbatim else text_label
    orders = [column.settings.levels] if column.settings.levels else column.orders
    try:
        return tuple(merge_orders({f"part {n}": [*dict.fromkeys(map(label, o))] for n, o in enumerate(orders, 1)}))
    except OrderConflict as conflict:
        explanation = f"has two orders of levels: {conflict}. List its `levels` in dataset.yaml."
        raise _Unsettled(Code.AMBIGUOUS_LEVELS, None, explanation) from None


def _proven_order(evidence: FormatClues) -> str | None:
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
