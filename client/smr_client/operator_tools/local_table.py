"""Write some columns of one local file to standard output as an Arrow stream.

`smr-server predict` runs this on the analyst's own file, so that it is read as a site would read it.
"""

import sys
from pathlib import Path

import pyarrow as pa

from smr_client.reading.catalogue import SiteCatalogue
from smr_client.reading.conversion import convert
from smr_client.reading.dataset_file import load_dataset_settings
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile, Folder
from smr_common.formula.columns import Kind
from smr_common.formula.values import Factor, Values


def write_columns(path: Path, names: list[str]) -> None:
    settings = load_dataset_settings(path.parent)
    file = DataFile.at(path, path.name, settings)
    report, batches = read_file(file, lambda batch: batch)
    catalogue = SiteCatalogue(Folder((file,), {}, settings), [report])
    columns = {name: catalogue.column(name) for name in names}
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


def _arrow(values: Values) -> pa.Array:
    if isinstance(values, Factor):
        return pa.array(values.labels, pa.string()).take(pa.array(values.codes, mask=values.missing()))
    array = pa.array(values.data, from_pandas=True)
    if values.kind is Kind.DATE:
        return array.cast(pa.int32()).cast(pa.date32())
    return array.cast(pa.bool_()) if values.kind is Kind.BOOLEAN else array
