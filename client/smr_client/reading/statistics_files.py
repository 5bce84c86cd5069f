"""Read SAS, Stata and SPSS files, with their missing-value codes and value labels."""

from typing import Any

import pyarrow as pa

from smr_client.reading.columnar import source_of
from smr_client.reading.folder import DataFile
from smr_client.reading.source import Source
from smr_common.refusals import Code, Refusal

_READERS = {
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS portable", "read_por"),
}


def open_statistics(file: DataFile) -> Source:
    try:
        import pyreadstat
    except ImportError:
        detail = f"To read {file.name}, run `pip install '.[stats-files]'` in the smr folder."
        raise Refusal(Code.MISSING_READER, detail=detail) from None
    name, function = _READERS[file.path.suffix.lower()]
    options: dict[str, Any] = {"encoding": file.settings.encoding} if file.settings.encoding else {}
    try:
        # The reader turns system and user-defined missing codes into None.
        columns, meta = getattr(pyreadstat, function)(str(file.path), output_format="dict", **options)
        labels = meta.variable_value_labels or _sas_labels(pyreadstat, file, meta)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    arrays, warnings = {}, []
    for header, values in columns.items():
        array = pa.array(values, from_pandas=True)
        settings = file.settings.for_header(header)[1]
        known = labels.get(header, {})
        if known and settings.kind != "number" and not settings.codes:
            coded = array.dictionary_encode()
            codes = coded.dictionary.to_pylist()
            if all(code in known or code == "" for code in codes):
                array = pa.array([known.get(code) for code in codes], pa.string()).take(coded.indices)
            elif used := [f"{code} = {known[code]!r}" for code in codes if code in known]:
                warnings.append(
                    f"`{header}` keeps its values, since only some have labels ({', '.join(used[:5])}); "
                    "list any that mean missing under `missing` in dataset.yaml"
                )
        arrays[header] = array
    table = pa.table(arrays)
    source = source_of(name, table.schema, table.to_batches())
    source.warnings += warnings
    return source


def _sas_labels(pyreadstat: Any, file: DataFile, meta: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue beside the data."""
    for path in (file.path.with_suffix(".sas7bcat"), file.path.with_name("formats.sas7bcat")):
        if file.path.suffix.lower() == ".sas7bdat" and path.exists():
            formats = pyreadstat.read_sas7bcat(str(path))[1].value_labels
            return {column: formats[name] for column, name in meta.variable_to_label.items() if name in formats}
    return {}
