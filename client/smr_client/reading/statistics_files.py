"""Read SAS, Stata and SPSS files, with their dates, missing-value codes and value labels."""

import io
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.columnar import source_of
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.encodings import lenient_text
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header
from smr_client.reading.missing_codes import without_missing_codes
from smr_client.reading.precision import as_doubles, untruncated
from smr_client.reading.raw_columns import unmistakable, widened
from smr_client.reading.source import Source
from smr_client.reading.statistics_dates import as_displayed
from smr_client.reading.transport_files import transport_member
from smr_common.formula.labels import is_number_label, text_label, verbatim_label
from smr_common.refusals import Code, Refusal

_READERS = {
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS portable", "read_por"),
}
_Labels = dict[Any, str]


def open_statistics(file: DataFile) -> Source:
    try:
        import pyreadstat
    except ImportError:
        detail = f"To read {file.name}, run `pip install '.[stats-files]'` in the smr folder."
        raise Refusal(Code.MISSING_READER, detail=detail) from None
    name, function = _READERS[file.path.suffix.lower()]
    try:
        columns, meta, repaired = _read(getattr(pyreadstat, function), file, pyreadstat.ReadstatError)
        labels = meta.variable_value_labels or _sas_labels(pyreadstat, file, meta)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    arrays = {}
    notes = Source(
        name, [], [], warnings=["some text is read as cp1252; `encoding` in dataset.yaml sets another"] * repaired
    )
    for place, (header, values) in enumerate(columns.items()):
        known = labels.get(header, {})
        if repaired:
            values, known = [*map(_repaired, values)], {_repaired(k): _repaired(v) for k, v in known.items()}
        spelt = _repaired(header) if repaired else header
        settings = file.settings.for_header(clean_header(spelt))[1]
        array = _without_missing(_as_stored(pa.array(values, from_pandas=True), name, meta, header), known, settings)
        if _is_number(array) and settings.kind != "number" and not (settings.origin or settings.date_format):
            array = as_displayed(array, name.split()[0], meta.original_variable_types.get(header) or "")
        if pa.types.is_duration(array.type):
            array = _clock(array, place, notes, file.cell_by_cell)
        elif known and settings.kind != "number" and not pa.types.is_temporal(array.type):
            array = _Labelled(array, known, settings, spelt).read(place, notes, file.cell_by_cell)
        arrays[spelt] = array
    table = pa.table(arrays)
    source = source_of(name, table.schema, table.to_batches(), set())
    return replace(notes, headers=source.headers, batches=source.batches, is_typed=True)


def _read(read: Callable[..., Any], file: DataFile, fault: type[Exception]) -> tuple[dict[str, Any], Any, bool]:
    """Return the columns, what the file says of them, and whether its text had to be read byte for byte."""
    member = transport_member(file) if file.path.suffix.lower() == ".xpt" else None

    def attempt(encoding: str | None) -> tuple[dict[str, Any], Any]:
        # The reader turns system and user-defined missing codes into None. It knows few dates, and no far ones.
        source = str(file.path) if member is None else io.BytesIO(member)
        columns, meta = read(source, output_format="dict", disable_datetime_conversion=True, encoding=encoding)
        return columns, meta

    try:
        return *attempt(file.settings.encoding), False
    except (UnicodeDecodeError, fault):
        if file.settings.encoding and not file.cell_by_cell:
            raise
        return *attempt("latin1"), True


def _repaired(value: Any) -> Any:
    return lenient_text(value.encode("latin-1")) if isinstance(value, str) else value


def _clock(array: pa.Array, place: int, notes: Source, cell_by_cell: bool) -> pa.Array:
    """Times within a day are levels, and where a number is wanted they are seconds, as longer ones always are."""
    microseconds = array.cast(pa.int64())
    seconds = pc.divide(microseconds.cast(pa.float64(), safe=False), 1e6)
    if cell_by_cell or pc.any(pc.or_(pc.less(seconds, 0), pc.greater_equal(seconds, 86_400))).as_py():
        return seconds
    text = microseconds.cast(pa.time64("us")).cast(pa.string())
    notes.codes[place] = dict(zip(text.drop_null().to_pylist(), seconds.drop_null().to_pylist(), strict=True))
    return text


def _is_number(array: pa.Array) -> bool:
    return bool(pa.types.is_floating(array.type))


def _as_stored(array: pa.Array, program: str, meta: Any, header: str) -> pa.Array:
    """Return numbers as floats that keep the precision which the file has."""
    if not pa.types.is_integer(array.type) and not _is_number(array):
        return array
    if meta.readstat_variable_types.get(header) == "float":
        return array.cast(pa.float32(), safe=False)
    width = meta.variable_storage_width.get(header, 8)
    if program.startswith("SAS") and 2 <= width < 8:
        return pa.array(untruncated(as_doubles(array), width, program == "SAS transport"), from_pandas=True)
    return array.cast(pa.float64(), safe=False)


def _without_missing(array: pa.Array, known: _Labels, settings: ColumnSettings) -> pa.Array:
    """`missing` may name a code or its label."""
    missing = set(map(text_label, settings.missing))
    by_label = [str(code) for code, label in known.items() if text_label(label) in missing]
    codes = (*settings.missing, *by_label)
    if codes and pa.types.is_string(array.type):
        return pc.if_else(pc.is_in(array, pa.array(codes, pa.string())), None, array)
    return without_missing_codes(array, settings.model_copy(update={"missing": codes}))


@dataclass(frozen=True)
class _Labelled:
    array: pa.Array
    known: _Labels
    settings: ColumnSettings
    header: str

    def labels(self) -> _Labels:
        """Return the labels in the order of their codes. Where codes share one, each gets its code behind it."""
        known, is_text = self.known, pa.types.is_string(self.array.type)
        codes = sorted(code for code in known if isinstance(code, str) == is_text and code == code)
        uses = Counter(verbatim_label(known[code]) for code in codes)
        settled = set(map(verbatim_label, self.settings.codes))
        shared = {label for label, count in uses.items() if count > 1} - settled
        return {
            c: f"{known[c]} ({_spelt(c)})".strip() if verbatim_label(known[c]) in shared else known[c] for c in codes
        }

    def read(self, place: int, notes: Source, cell_by_cell: bool) -> pa.Array:
        """Return labels for the codes if each has one, or with `cell_by_cell` for each that has one."""
        array, labels = self.array, self.labels()
        recoded = set(map(text_label, self.settings.codes))
        if not labels or pa.types.is_null(array.type):
            return array
        if recoded and not recoded & set(map(text_label, self.known.values())):
            notes.orders[place] = [pa.array(labels, array.type)]
            return array
        coded = array.dictionary_encode()
        codes = coded.dictionary.to_pylist()
        if not cell_by_cell and not all(code in labels or code == "" for code in codes):
            if used := [f"{code} = {labels[code]!r}" for code in codes if code in labels]:
                notes.warnings.append(
                    f"`{self.header}` keeps its values, since only some have labels ({', '.join(used[:5])}); "
                    "list any that mean missing under `missing` in dataset.yaml"
                )
            return array
        notes.orders[place] = [pa.array(labels.values(), pa.string())]
        numerals = {code: label for code, label in labels.items() if is_number_label(text_label(label))}
        if len(numerals) == len(labels) or any(text_label(label) != _spelt(c) for c, label in numerals.items()):
            notes.untyped.add(place)  # Nobody could tell whether 2 means the code or the label.
        elif _is_number(array):
            notes.codes[place] = {label: float(code) for code, label in labels.items()}
        plain = widened(coded.dictionary).to_pylist()
        texts = [labels.get(code, _spelt(value)) for code, value in zip(codes, plain, strict=True)]
        return pa.array(texts, pa.string()).take(coded.indices)


def _spelt(code: str | float) -> str:
    return code if isinstance(code, str) else unmistakable(float(code))


def _sas_labels(pyreadstat: Any, file: DataFile, meta: Any) -> dict[str, _Labels]:
    """SAS keeps value labels in a catalogue beside the data."""
    for path in (file.path.with_suffix(".sas7bcat"), file.path.with_name("formats.sas7bcat")):
        if file.path.suffix.lower() == ".sas7bdat" and path.exists():
            formats = pyreadstat.read_sas7bcat(str(path))[1].value_labels
            return {column: formats[name] for column, name in meta.variable_to_label.items() if name in formats}
    return {}
