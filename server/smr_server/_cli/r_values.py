"""Options, data frames and results on their way between R and Python."""

import base64
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smr_common.option_fields import Options, options_of
from smr_common.protocol.fit import Fit
from smr_common.runtime.documents import to_json

if TYPE_CHECKING:
    import pyarrow as pa

    from smr_server._analyst.session import Finished
    from smr_server._results.model_fit import ModelFit
    from smr_server._results.result import Result

Json = dict[str, Any]


def as_flags(options: type[Options], given: Mapping[str, Any]) -> Json:
    """R has no scalars, so numbers go as their flag would have them: as text, unless it takes just one number."""
    as_text = {name for name, option in options_of(options).items() if option.given_as not in (int, float, bool)}
    flags = dict(given)
    for name in as_text & flags.keys():
        values = flags[name] if isinstance(flags[name], list) else [flags[name]]
        if all(type(value) in (int, float) for value in values):
            flags[name] = ",".join(map(str, values))
    return flags


def described(finished: "Finished", result: "Result") -> Json:
    """Return what `--json` and the command print, and what R's methods need besides."""
    from smr_common.formula.spelling import spell
    from smr_common.kinds.survival.task import Survival
    from smr_server._kinds.survival.result import SurvivalCurves
    from smr_server._results.model_fit import ModelFit

    task = finished.signed.job.task
    content = {"kind": "table", "result": result.printed(), "text": result.text()}
    if isinstance(result, ModelFit):
        job = base64.b64encode(finished.signed.envelope.SerializeToString()).decode()
        model = {"job": job, "result": finished.outcome.result}
        return content | {"kind": "fit", "model": model, "parameters": result.parameters}
    if isinstance(task, Survival) and isinstance(result, SurvivalCurves):
        variables, steps = task.variables, [curve.steps for curve in result.curves]
        return content | {"kind": "curves", "variables": [*map(spell, variables)], "steps": to_json(steps)}
    return content | {"records": to_json(result.records())}


def read_model(job: str, result: str) -> "tuple[Fit, ModelFit]":
    """Each fit in R holds its signed job and its result, so it predicts and compares without a federation."""
    from smr_common.protocol.wire.envelopes import Envelope
    from smr_common.protocol.wire.jobs import open_job
    from smr_server._kinds.registry import read_result
    from smr_server._results.model_fit import ModelFit

    task = open_job(Envelope.FromString(base64.b64decode(job))).job.task
    fitted = read_result(task, result)
    assert isinstance(task, Fit) and isinstance(fitted, ModelFit)
    return task, fitted


def compare_in_turn(models: list[Json]) -> Any:
    """Compare each fit with the next."""
    from smr_server._outputs.comparison import compare

    return to_json([compare(one, other) for one, other in pairwise(read_model(**model) for model in models)])


def spellings(expressions: list[str]) -> list[str]:
    """Return the names that results give these variables of a formula."""
    from smr_common.formula.parser import parse_formula
    from smr_common.formula.spelling import spell

    return [spell(parse_formula(f"` ` ~ ({text})").variables[0]) for text in expressions]


def read_frame(folder: Path, file: str, rows: int, columns: list[Json]) -> "pa.Table":
    """Read a data frame. R writes every column as doubles: text as places in its `labels`, and NaN if missing."""
    import numpy as np
    import pyarrow as pa

    arrays = {}
    for column, data in zip(columns, np.fromfile(folder / file).reshape(len(columns), rows), strict=True):
        numbers = pa.array(data, mask=np.isnan(data))
        match column["kind"]:
            case "text":
                array = pa.array(column["labels"], pa.string()).take(numbers.cast(pa.int32()))
            case "boolean":
                array = numbers.cast(pa.bool_())
            case "date":
                array = numbers.cast(pa.int32()).cast(pa.date32())
            case "time":
                array = numbers.cast(pa.int64()).cast(pa.timestamp("ms", column["zone"]))
            case _:
                array = numbers
        arrays[column["name"]] = array
    return pa.table(arrays or {"": pa.nulls(rows)})


def text_settings(warn: Callable[[str], None], name: str, levels: list[str]) -> Json:
    """Return the entry of dataset.yaml by which a site reads the column as R does, and guesses nothing."""
    from smr_common.formula.labels import MISSING_WORDS, verbatim_label

    seen: dict[str, str] = {}
    twins = [(first, level) for level in levels if (first := seen.setdefault(verbatim_label(level), level)) != level]
    for first, level in twins[:1]:
        warn(f"Sites take {first!r} and {level!r} in `{name}` for one level. Rename one to keep them apart.")
    return {"kind": "text", "case": "keep", "levels": list(seen), "not_missing": list(MISSING_WORDS)}


def write_site(folder: Path, table: "pa.Table", settings: Json) -> None:
    import pyarrow as pa
    import yaml
    from pyarrow import parquet

    folder.mkdir()
    parquet.write_table(table, folder / "data.parquet")
    columns = {field.name: settings[field.name] for field in table.schema if field.type == pa.string()}
    (folder / "dataset.yaml").write_text(yaml.safe_dump({"columns": columns}))
