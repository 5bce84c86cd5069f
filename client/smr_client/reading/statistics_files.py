"""Read SAS, Stata and SPSS files, with their dates, missing-value codes and value labels."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.columnar import source_of
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header
from smr_client.reading.missing_codes import without_missing_codes
from smr_client.reading.precision import as_doubles, untruncated
from smr_client.reading.source import Orders, Source
from smr_client.reading.statistics_dates import as_displayed
from smr_common.formula.labels import text_label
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
    options: dict[str, Any] = {"encoding": file.settings.encoding} if file.settings.encoding else {}
    try:
        # The reader turns system and user-defined missing codes into None. It knows few dates, and no far ones.
        columns, meta = getattr(pyreadstat, function)(
            str(file.path), output_format="dict", disable_datetime_conversion=True, **options
        )
        labels = meta.variable_value_labels or _sas_labels(pyreadstat, file, meta)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    arrays = {}
    orders: Orders = {}
    warnings: list[str] = []
    for place, (header, values) in enumerate(columns.items()):
        settings = file.settings.for_header(clean_header(header))[1]
        array = _as_stored(pa.array(values, from_pandas=True), name, meta, header)
        known = labels.get(header, {})
        array = _without_missing(array, known, settings)
        if _is_number(array) and settings.kind != "number" and not (settings.origin or settings.date_format):
            array = as_displayed(array, name.split()[0], meta.original_variable_types.get(header) or "")
        if known and settings.kind != "number" and not pa.types.is_temporal(array.type):
            array, order = _labelled(array, known, settings, header, warnings)
            orders[place] = [order] if order is not None else []
        arrays[header] = array
    table = pa.table(arrays)
    source = source_of(name, table.schema, table.to_batches(), set())
    source.warnings += warnings
    source.orders |= orders
    return source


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


def _labelled(
    array: pa.Array, known: _Labels, settings: ColumnSettings, header: str, warnings: list[str]
) -> tuple[pa.Array, pa.Array | None]:
    """Return the column with labels for codes if each has one, and its values in the order of the codes."""
    coded = array.dictionary_encode()
    codes = coded.dictionary.to_pylist()
    declared = sorted(code for code in known if isinstance(code, str) != _is_number(array) and code == code)
    recoded = set(map(text_label, settings.codes))
    if recoded and not recoded & set(map(text_label, known.values())):
        return array, pa.array(declared, array.type)
    if all(code in known or code == "" for code in codes):
        labels = pa.array([known.get(code) for code in codes], pa.string())
        return labels.take(coded.indices), pa.array([known[code] for code in declared], pa.string())
    if used := [f"{code} = {known[code]!r}" for code in codes if code in known]:
        warnings.append(
            f"`{header}` keeps its values, since only some have labels ({', '.join(used[:5])}); "
            "list any that mean missing under `missing` in dataset.yaml"
        )
    return array, None


def _sas_labels(pyreadstat: Any, file: DataFile, meta: Any) -> dict[str, _Labels]:
    """SAS keeps value labels in a catalogue beside the data."""
    for path in (file.path.with_suffix(".sas7bcat"), file.path.with_name("formats.sas7bcat")):
        if file.path.suffix.lower() == ".sas7bdat" and path.exists():
            formats = pyreadstat.read_sas7bcat(str(path))[1].value_labels
            return {column: formats[name] for column, name in meta.variable_to_label.items() if name in formats}
    return {}
