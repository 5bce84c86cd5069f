"""Everything that the flags of `fit` and `simulate` say, which a spec file can say too, in YAML."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

from smr_common.option_fields import Names, options_of
from smr_common.protocol.fit_options import FitOptions

if TYPE_CHECKING:
    from smr_common.runtime.settings import Settings


@dataclass(frozen=True)
class Spec:
    options: FitOptions
    formula: str | None = None
    sites: Names | None = None
    timeout: int | None = None
    detach: bool = False
    as_json: bool = False
    report: Path | None = None
    representatives: Path | None = None
    data: list[Path] = field(default_factory=list)
    policy: Path | None = None
    pool: bool = False

    def over(self, other: Self) -> Self:
        """Lay what is set here over another spec."""
        given = {name: value for name, value in vars(self).items() if value not in (None, []) and value is not False}
        return replace(replace(other, **given), options=self.options.over(other.options))


def file_format() -> "type[Settings]":
    """Return the keys of a spec file. Pydantic is slow to import, so only a fit with such a file loads it."""
    from pydantic import Field, create_model

    from smr_common.runtime.settings import FormatVersion, Settings

    own: dict[str, Any] = {each.name: each.type for each in fields(Spec) if each.name != "options"}
    keys: dict[str, Any] = {
        name: (kind | None, Field(default=None, alias="json" if name == "as_json" else None))
        for name, kind in own.items()
    }
    for name, option in options_of(FitOptions).items():
        default = Field(default=None, union_mode="left_to_right") if get_args(option.given_as) else None
        keys[name] = (option.given_as | None, default)
    return create_model("Spec", __base__=Settings, version=(FormatVersion, 1), **keys)


def load_spec(path: Path) -> Spec:
    """Paths count from the file's own folder."""
    from smr_common.runtime.settings import load_settings

    def placed(value: Any) -> Any:
        if isinstance(value, list):
            return [placed(item) for item in value]
        return path.parent / value.expanduser() if isinstance(value, Path) else value

    keys = load_settings(file_format(), path).model_dump(exclude_none=True, exclude={"version"})
    options = FitOptions.read({name: keys.pop(name, None) for name in options_of(FitOptions)})
    return Spec(options, **{name: placed(value) for name, value in keys.items()})
