"""Read the snapshot of a database: an Arrow file whose columns of strings each say what they hold."""

from enum import StrEnum
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header
from smr_client.reading.source import Source

PRODUCT, ROWS = b"product", b"rows"  # Keys of the file's metadata.
_FORM, _CELL_FORM = b"form", b"cell_form"


class Form(StrEnum):
    TEXT = "text"  # It stays text, whatever it looks like.
    NUMERALS = "numerals"  # Numbers with all their digits.
    LOOSE = "loose"  # To be worked out as in a text file: dates, times, truths, or values of several types.


def string_field(name: str, form: Form, cell_form: Form | None = None) -> pa.Field:
    """Where the rows have decided the form, `cell_form` is one that none has a say in, for jobs with noise."""
    return pa.field(name, pa.string(), metadata={_FORM: form.value, _CELL_FORM: (cell_form or form).value})


def unmistakable_numerals(text: pa.Array) -> pa.Array:
    """Write 1.234 so that the point cannot be taken for a thousands separator."""
    return pc.replace_substring_regex(text, r"^(-?\d{1,3}\.\d{3})$", r"\1e0")


def open_snapshot(file: DataFile) -> Source:
    reader = pa.ipc.open_file(pa.OSFile(str(file.path)))
    schema, key = reader.schema, _CELL_FORM if file.cell_by_cell else _FORM
    forms = {place: Form(field.metadata[key].decode()) for place, field in enumerate(schema) if field.metadata}
    texts = {place for place, form in forms.items() if form is Form.TEXT}
    return Source(
        schema.metadata[PRODUCT].decode(),
        [clean_header(name) for name in schema.names],
        (partial(_table, reader.get_batch(index), forms) for index in range(reader.num_record_batches)),
        locate=lambda row: f"row {row + 1} of the snapshot",
        total_rows=int(schema.metadata[ROWS]),
        separator=",",  # So 1.234 is a fraction, and 1,234 must be settled.
        is_typed=True,
        untyped=forms.keys() - texts,
        strict_texts=texts,
    )


def _table(batch: pa.RecordBatch, forms: dict[int, Form]) -> pa.Table:
    columns = [_numbers(each) if forms.get(at) is Form.NUMERALS else each for at, each in enumerate(batch.columns)]
    return pa.Table.from_arrays(columns, batch.schema.names)


def _numbers(numerals: pa.Array) -> pa.Array:
    """Whole numbers that no float holds are identifiers, and keep their digits."""
    numbers = numerals.cast(pa.float64())
    long = numerals.filter(pc.greater_equal(pc.abs(numbers), float(2**53)))
    return unmistakable_numerals(numerals) if pc.any(pc.match_substring_regex(long, r"^-?\d+$")).as_py() else numbers
