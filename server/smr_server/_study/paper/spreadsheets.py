"""The paper's tables as CSV, with the results' own names and all their digits."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from typing import Any

from smr_common.runtime.documents import to_json
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._outputs.csv_files import records_csv
from smr_server._results.effects import Effect, meta_analysis_records, subgroup_records
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result
from smr_server._study.outcome import StudyRecord
from smr_server._study.paper.flow import flows
from smr_server._study.paper.tables import variables_table

_Records = list[dict[str, Any]]
_OF_A_MODEL = ("wald_tests", "thresholds", "random_effects", "proportional_hazards", "proportional_odds", "baseline")
_OF_A_CONTRAST = ["term", *(field.name for field in fields(Effect))]
_OF_A_CURVE = ("group", "rows", "events", "expected", "median", "median_conf_low", "median_conf_high")


def csv_files(record: StudyRecord) -> dict[str, bytes]:
    header, *variables = variables_table(record.study.plan).rows
    keys = [cell.lower().replace(" ", "_") for cell in header]
    tables = {
        "+flow": [_only(vars(own), ("analysis", "state", "filter")) | asdict(own.flow) for own in flows(record)],
        "+variables": [dict(zip(keys, row, strict=True)) for row in variables],
    }
    for name, outcome in record.outcomes.items():
        tables |= {name + suffix: records for suffix, records in _tables(outcome.result)} if outcome.result else {}
        tables[f"{name}+contrasts"] = [
            {"contrast": title} | _only(own.to_dict(), _OF_A_CONTRAST)
            for title, own in record.contrasts(name).found.items()
        ]
    mark = {"dummy": True} if record.is_dummy else {}
    return {
        f"tables/{name}.csv": records_csv([own | mark for own in _filled(records)]).encode(errors="backslashreplace")
        for name, records in tables.items()
        if records
    }


def _tables(result: Result) -> Iterator[tuple[str, _Records]]:
    content = to_json(result)
    if isinstance(result, ModelFit):
        if shares := content.get("noise_shares"):
            content["coefficients"] = [
                row | {"noise_share": shares.get(row["term"])} for row in content["coefficients"]
            ]
        if content.get("residual_sd") is not None:
            content["random_effects"] = [
                *content["random_effects"],
                {"group": "Residual", "sd": content["residual_sd"]},
            ]
        yield "", content["coefficients"]
        yield from ((f"+{field}", content.get(field, [])) for field in _OF_A_MODEL)
        yield "+subgroups", subgroup_records(result.subgroups or ())
        yield "+meta_analysis", meta_analysis_records(result.meta_analysis or ())
    elif isinstance(result, SurvivalCurves):
        curves, tests = result.printed()["curves"], ("stratified_log_rank_test", "log_rank_test")
        named = ("group", "cause") if result.has_causes else ("group",)
        yield "", [_only(curve, named) | point for curve in curves for point in curve["points"]]
        yield (
            "+groups",
            [_only(curve, (*named, "rows", "events") if result.has_causes else _OF_A_CURVE) for curve in curves],
        )
        told = [test for test in tests if content.get(test)]
        yield "+tests", [{"test": test} | _only(content[test], ("statistic", "df", "p_value")) for test in told]
    else:
        yield "", result.records()
        yield "+thresholds", content.get("thresholds", [])


def _only(content: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: content.get(key) for key in keys}


def _filled(records: _Records) -> _Records:
    """JSON leaves out some fields that are not set."""
    keys = dict.fromkeys(key for record in records for key in record)
    return [_only(record, keys) for record in records]
