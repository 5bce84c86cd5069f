"""A site's columns over all its files, which may differ from each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from smr_client.reading.files import locate
from smr_client.reading.folder import Folder
from smr_client.reading.reports import ColumnReport, FileReport
from smr_common.formula.columns import ColumnKind, column_key, matching_columns
from smr_common.formula.labels import are_spellings_of_truth, look_alikes, text_label, truth_of
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.formula.values import Coding
from smr_common.refusals import Code, Refusal

_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


@dataclass(frozen=True)
class SiteColumn:
    kind: ColumnKind
    places: dict[str, int]  # By file, its index among that file's columns.
    order: tuple[str, ...] = ()  # Its levels in their declared order. Others may occur too.
    is_yes_no: bool = False  # It is text, and all of it words for true and false.
    coding: Coding = field(default_factory=Coding)
    placeholders: tuple[ColumnReport, ...] = ()  # Those of its files in which a date may stand for none.


class SiteCatalogue:
    def __init__(self, folder: Folder, reports: Sequence[FileReport]) -> None:
        for report in reports:
            if report.problem:
                raise report.problem.refusal()
        self._folder = folder
        even_empty = any(file.cell_by_cell for file in folder.files)  # Or else one row would decide.
        self._reports = [report for report in reports if report.rows or (even_empty and report.columns)]
        if not self._reports and folder.settings.database:
            advice = "Check it in dataset.yaml, and run `smr-client refresh --data DIR` once there are some."
            raise Refusal(Code.NO_DATA, detail=f"The query gave no rows. {advice}")
        if not self._reports:
            raise Refusal(Code.NO_DATA, detail="No file has a row of data. Check the folder given to --data.")
        self._columns: dict[str, SiteColumn] = {}
        self._by_key: list[dict[str, list[int]]] = []
        for report in self._reports:
            self._by_key.append({})
            for place, column in enumerate(report.columns):
                self._by_key[-1].setdefault(column_key(column.name), []).append(place)

    def names(self) -> list[str]:
        """Return each column's name once, as the first file that has it spells it."""
        names: dict[str, list[str]] = {}
        for report, by_key in zip(self._reports, self._by_key, strict=True):
            for key, places in by_key.items():
                names.setdefault(key, [report.columns[place].name for place in places])
        return list(dict.fromkeys(name for spellings in names.values() for name in spellings))

    def kind(self, name: str) -> ColumnKind:
        try:
            return self.column(name).kind
        except Refusal:
            return ColumnKind.UNUSABLE

    def column(self, name: str) -> SiteColumn:
        if name not in self._columns:
            self._columns[name] = self._combined(name)
        return self._columns[name]

    def _combined(self, name: str) -> SiteColumn:
        places: dict[str, int] = {}
        found: dict[str, ColumnReport] = {}
        for report, by_key in zip(self._reports, self._by_key, strict=True):
            similar = {report.columns[place].name: place for place in by_key.get(column_key(name), ())}
            matches = matching_columns(name, similar)
            if len(matches) > 1:
                detail = f"{report.name} has the columns {' and '.join(matches)}. Rename one."
                raise Refusal(Code.DUPLICATE_HEADER, name, detail)
            if matches:
                places[report.name] = similar[matches[0]]
                column = found[report.name] = report.columns[places[report.name]]
                if column.problem:
                    raise column.problem.refusal(name)
        if not found:
            raise Refusal(Code.UNKNOWN_COLUMN, name)
        settings = self._folder.settings.for_header(name)[1]
        lacking = [report.name for report in self._reports if report.name not in found]
        if lacking and not settings.optional:
            advice = "In dataset.yaml, give its other name under `from`, set `optional: true`, or ignore the file."
            raise Refusal(Code.PARTIAL_COLUMN, name, f"{lacking[0]} has no column `{name}`. {advice}")
        kind = _common_kind(name, found)
        if kind is ColumnKind.TEXT and settings.case != "keep":
            self._reject_look_alikes(name, found)
        _reject_mixed_units(name, found)
        yes_no = kind is ColumnKind.TEXT and bool(
            truth_of(label for column in found.values() for label in column.labels)
        )
        coding = _common_coding(found, settings.case == "keep") if kind is ColumnKind.TEXT else Coding()
        placeholders = tuple(column for column in found.values() if column.placeholder)
        return SiteColumn(kind, places, _common_order(name, found), yes_no, coding, placeholders)

    def _reject_look_alikes(self, name: str, found: dict[str, ColumnReport]) -> None:
        seen = {label: (file, row) for file, column in found.items() for label, row in column.labels.items()}
        plain: dict[str, str] = {}  # Each label without wide letters or a last full stop.
        retyped = [
            (other, label)
            for label in seen
            if (other := plain.setdefault(_plainly(label), label)) != label and any(map(str.isalpha, label))
        ]
        for pair in (*look_alikes(seen, last_zeros=True), *retyped):
            is_padded = pair[0] != pair[1] and text_label(pair[0]) == text_label(pair[1])
            if is_padded and any(set(pair) <= column.labels.keys() for column in found.values()):
                continue
            file, row = max(seen[label] for label in pair)
            place = locate(next(data for data in self._folder.files if data.name == file), row)
            remedy = (
                "`case: lower` or "
                if pair[0].lower() == pair[1].lower()
                else "`kind: number` or " * (pair not in retyped)
            )
            raise Refusal(
                Code.AMBIGUOUS_LEVELS,
                name,
                f"{place}, column `{name}`: {pair[0]!r} and {pair[1]!r} may be one level. In dataset.yaml, join "
                f"them with {remedy}`codes`, or set `case: keep`.",
            )


def _plainly(label: str) -> str:
    return label.translate(_NARROW).removesuffix(".")


def _common_coding(found: dict[str, ColumnReport], keeps_case: bool) -> Coding:
    """Labels stand for numbers only if they do so in every file, and for the same."""
    filled = [column for column in found.values() if column.kind is not ColumnKind.EMPTY]
    coding = Coding(verbatim=any(column.verbatim for column in filled), keeps_case=keeps_case)
    if all(column.numerals or column.durations or column.kind is ColumnKind.NUMBER for column in filled):
        return replace(coding, numbers={})
    codes = {label: code for column in filled for label, code in column.codes.items()}
    agree = all(column.codes and column.codes.items() <= codes.items() for column in filled)
    return replace(coding, numbers=codes, labelled=True) if agree else coding


def _reject_mixed_units(name: str, found: dict[str, ColumnReport]) -> None:
    files = {column.unit: file for file, column in found.items() if column.unit}
    if len(files) > 1:
        places = " but ".join(f"in {unit} in {file}" for unit, file in files.items())
        raise Refusal(Code.MIXED_KINDS, name, f"`{name}` is {places}. Convert the files to one unit.")


def _common_order(name: str, found: dict[str, ColumnReport]) -> tuple[str, ...]:
    orders = {file: column.order for file, column in found.items() if column.order}
    if orders and all(column.labels for column in found.values()):  # A level that no row has cannot conflict.
        used = {label for column in found.values() for label in column.labels}
        orders = {file: tuple(level for level in order if level in used) for file, order in orders.items()}
    try:
        return tuple(merge_orders(orders))
    except OrderConflict as conflict:
        detail = f"The files order the levels of `{name}` differently: {conflict}. List its `levels` in dataset.yaml."
        raise Refusal(Code.AMBIGUOUS_LEVELS, name, detail) from None


def _common_kind(name: str, found: dict[str, ColumnReport]) -> ColumnKind:
    files = {column.kind: file for file, column in found.items() if column.kind is not ColumnKind.EMPTY}
    texts = [column for column in found.values() if column.kind is ColumnKind.TEXT]
    kinds = set(files)
    if kinds == {ColumnKind.TEXT} and len(texts) > 1 and are_spellings_of_truth(text.labels for text in texts):
        return ColumnKind.BOOLEAN
    if len(kinds) <= 1:
        return min(kinds, default=ColumnKind.EMPTY)
    if kinds == {ColumnKind.TEXT, ColumnKind.NUMBER} and all(
        text.durations or (text.only_typed and text.numerals) for text in texts
    ):
        return ColumnKind.NUMBER
    if kinds == {ColumnKind.TEXT, ColumnKind.NUMBER} and all(text.all_digits for text in texts):
        return ColumnKind.TEXT
    if ColumnKind.DATE not in kinds and all(truth_of(text.labels) for text in texts):
        return ColumnKind.NUMBER if ColumnKind.NUMBER in kinds else ColumnKind.BOOLEAN
    places = " but ".join(f"{kind} in {file}" for kind, file in files.items())
    raise Refusal(Code.MIXED_KINDS, name, f"`{name}` is {places}. Set `kind` or `codes` in dataset.yaml.")
