"""Write some columns of one local file to standard output as an Arrow stream.

`smr-server predict` runs this on the analyst's own file, so that it is read as a site would read it.
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.catalogue import SiteCatalogue
from smr_client.reading.conversion import convert
from smr_client.reading.dataset_file import load_dataset_settings
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile, Folder
from smr_client.reading.reports import FileReport
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import MILLISECONDS, Factor, Values


def write_columns(path: Path, kinds: Mapping[str, Sequence[ColumnKind]]) -> None:
    """A column whose guessed kind is not among those given for it is read as the first of them."""
    file = DataFile.at(path, path.name, load_dataset_settings(path.parent))
    given = {name: wanted[0] for name, wanted in kinds.items() if len(wanted) == 1}
    report, batches, catalogue = _read(file.row_for_row(given))
    if wrong := {name: w[0] for name, w in kinds.items() if len(w) > 1 and catalogue.kind(name) not in w}:
        report, batches, catalogue = _read(file.row_for_row(given | wrong))
    columns = {name: catalogue.column(name) for name in kinds}
    for name, column in columns.items():
        for found in column.placeholders:
            if found.placeholder and not found.only_open_ends:
                raise found.placeholder.refusal(name)
    tables = []
    for batch in batches:
        arrays = {"": pa.nulls(len(batch))}  # Keeps the row count where the model has no column.
        for name, column in columns.items():
            place = column.places[file.name]
            arrays[name] = _arrow(convert(batch.column(place), report.columns[place], column.kind))
        tables.append(pa.table(arrays))
    table = pa.concat_tables(tables)
    with pa.ipc.new_stream(sys.stdout.buffer, table.schema) as stream:
        stream.write_table(table)


def _read(file: DataFile) -> tuple[FileReport, list[pa.RecordBatch], SiteCatalogue]:
    report, batches = read_file(file, lambda batch: batch)
    return report, batches, SiteCatalogue(Folder((file,), {}, file.settings), [report])


def _arrow(values: Values) -> pa.Array:
    if isinstance(values, Factor):
        return pa.array(values.labels, pa.string()).take(pa.array(values.codes, mask=values.missing()))
    array = pa.array(values.data, from_pandas=True)
    if values.kind is ColumnKind.DATE:
        return pc.round(pc.multiply(array, MILLISECONDS)).cast(pa.int64()).cast(pa.timestamp("ms"))
    return array.cast(pa.bool_()) if values.kind is ColumnKind.BOOLEAN else array
