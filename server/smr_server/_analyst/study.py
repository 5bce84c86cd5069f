"""A study file: everything that the flags of `fit` and `simulate` say, in YAML."""

from pathlib import Path
from typing import Any

from pydantic import Field

from smr_common.runtime.settings import FormatVersion, Settings, load_settings


class _Study(Settings):
    version: FormatVersion = 1
    formula: str | None = None
    family: str | None = None
    link: str | None = None
    theta: float | None = None
    weights: str | None = None
    where: str | None = None
    method: str | None = None
    partition: str | None = None
    blocks: int | None = None
    splits: int | None = None
    by: str | list[str] | None = None
    rounds: int | None = None
    seed: int | None = None
    robust: bool | str | None = Field(default=None, union_mode="left_to_right")
    level: float | None = None
    min_block_rows: int | None = None
    sites: str | list[str] | None = None
    timeout: int | None = None
    detach: bool | None = None
    as_json: bool | None = Field(default=None, alias="json")
    report: Path | None = None
    representatives: Path | None = None
    data: list[Path] | None = None
    policy: Path | None = None


def load_study(path: Path) -> dict[str, Any]:
    """Return the keys that are set. Paths count from the file's own folder."""

    def placed(value: Any) -> Any:
        if isinstance(value, list):
            return [placed(item) for item in value]
        return path.parent / value.expanduser() if isinstance(value, Path) else value

    study = load_settings(_Study, path).model_dump(exclude_none=True, exclude={"version"})
    return {name: placed(value) for name, value in study.items()}
