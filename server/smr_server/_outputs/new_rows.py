"""The analyst's own rows, from a file or from Python, with one row out for each row in."""

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.labels import MISSING_WORDS, truth_of
from smr_server._outputs.column_kinds import Kinds

if TYPE_CHECKING:
    import pandas as pd


def read_local_file(path: Path, kinds: Mapping[str, Kinds]) -> pa.Table:
    """Read a file as a site would. The readers belong to the site's package, so it runs as a process."""
    if not path.is_file():
        raise SmrError("file", f"{path} is not a file. Check the path.")
    command = [sys.executable, "-P", "-m", "smr_client", "local-table", "--", str(path), json.dumps(kinds)]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        raise SmrError(
            "predict", f"Cannot read {path}: {done.stderr.decode(errors='replace').strip().removeprefix('Error: ')}"
        )
    return pa.ipc.open_stream(done.stdout).read_all()


def as_frame(rows: Any) -> "pd.DataFrame":
    """Take a frame of any library, a mapping of columns, a list of rows, or one row."""
    import pandas as pd

    if isinstance(rows, pd.Series) or (isinstance(rows, Mapping) and all(map(pd.api.types.is_scalar, rows.values()))):
        return pd.DataFrame([rows])
    try:
        frame = rows.to_pandas() if hasattr(rows, "to_pandas") else pd.DataFrame(rows)
    except (ValueError, TypeError):
        frame = None
    if rows is None or not isinstance(frame, pd.DataFrame):
        raise SmrError("predict", "Give the rows as a data frame, as columns of equal length by name, or as a file.")
    return frame


def read_frame(frame: "pd.DataFrame", kinds: Mapping[str, Kinds]) -> pa.Table:
    headers = [header for header in frame.columns if isinstance(header, str)]
    arrays = {"": pa.nulls(len(frame))}
    for name, wanted in kinds.items():
        for header in matching_columns(name, headers):
            if headers.count(header) > 1:
                raise SmrError("predict", f"The column `{header}` is there twice. Drop one.")
            arrays[header] = _typed(_arrow(frame[header]), wanted)
    return pa.table(arrays)


def _arrow(column: "pd.Series") -> pa.Array:
    try:
        array = pa.chunked_array(pa.table({"": pa.array(column, from_pandas=True)}).column(0)).combine_chunks()
    except (pa.ArrowException, TypeError, OverflowError):  # Such as numbers beside empty strings.
        array = pa.array([*map(str, column)], pa.string(), mask=column.isna().to_numpy())
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _typed(array: pa.Array, wanted: Kinds) -> pa.Array:
    """Read text as a file's cells are read. Text that is of no wanted kind stays text."""
    if array.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return array
    text = pc.utf8_trim_whitespace(array.cast(pa.large_string()))
    text = pc.if_else(pc.is_in(text, pa.array(MISSING_WORDS, text.type)), None, text)
    if ColumnKind.TEXT in wanted:
        return text
    labels = text.drop_null().unique()
    for kind in wanted or (ColumnKind.NUMBER, ColumnKind.DATE):
        try:
            return _meanings(labels, kind).take(pc.index_in(text, labels))
        except pa.ArrowInvalid:
            continue
    return text


def _meanings(labels: pa.Array, kind: ColumnKind) -> pa.Array:
    if kind is ColumnKind.NUMBER:
        return labels.cast(pa.float64())
    if kind is ColumnKind.DATE:
        local = pc.replace_substring_regex(labels, r"(:[\d.]+) ?(Z|[A-Z]{3,4}|[+-][\d:]+)$", r"\1")
        return local.cast(pa.timestamp("us"))
    words = labels.to_pylist()
    truths = truth_of(words)
    return pa.array([truths[word] for word in words]) if truths else labels.cast(pa.bool_())
