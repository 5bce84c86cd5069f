"""A study file: everything that the flags of `fit` and `simulate` say, in YAML."""

from pathlib import Path
from typing import Any, get_args

from pydantic import Field, create_model

from smr_common.option_fields import options_of
from smr_common.protocol.fit import Fit
from smr_common.runtime.settings import FormatVersion, Settings, load_settings


class _Flags(Settings):
    version: FormatVersion = 1
    formula: str | None = None
    sites: str | list[str] | None = None
    timeout: int | None = None
    detach: bool | None = None
    as_json: bool | None = Field(default=None, alias="json")
    report: Path | None = None
    representatives: Path | None = None
    data: list[Path] | None = None
    policy: Path | None = None
    pool: bool | None = None


_OPTIONS: dict[str, Any] = {
    name: (
        option.given_as | None,
        Field(default=None, union_mode="left_to_right") if get_args(option.given_as) else None,
    )
    for name, option in options_of(Fit).items()
}
_Study = create_model("_Study", __base__=_Flags, **_OPTIONS)


def load_study(path: Path) -> dict[str, Any]:
    """Return the keys that are set. Paths count from the file's own folder."""

    def placed(value: Any) -> Any:
        if isinstance(value, list):
            return [placed(item) for item in value]
        return path.parent / value.expanduser() if isinstance(value, Path) else value

    study = load_settings(_Study, path).model_dump(exclude_none=True, exclude={"version"})
    return {name: placed(value) for name, value in study.items()}
