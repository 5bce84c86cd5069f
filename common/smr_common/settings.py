"""YAML files that people edit, checked strictly and with errors that say what to change."""

import difflib
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from smr_common.errors import SmrError


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SettingsT = TypeVar("SettingsT", bound=Settings)


def load_settings(model: type[SettingsT], path: Path) -> SettingsT:
    """Read `path` as `model`; an unknown or repeated key is an error."""
    try:
        text = path.read_bytes()
        _reject_repeated_keys(yaml.compose(text, yaml.SafeLoader), path)
        content = yaml.safe_load(text)
        return model.model_validate({} if content is None else content)
    except OSError as error:
        raise SmrError("settings", f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        if isinstance(error, pydantic.ValidationError):
            fault = "; ".join(_explain(model, item) for item in error.errors())
        else:
            fault = "not valid YAML: " + " ".join(str(error).split())
        raise SmrError("settings", f"{path}: {fault}. Correct the file and try again.") from None


def _reject_repeated_keys(node: yaml.Node | None, path: Path) -> None:
    if not isinstance(node, yaml.MappingNode):
        return
    seen = set()
    for key, value in node.value:
        if str(key.value) in seen:
            line = key.start_mark.line + 1
            raise SmrError("settings", f"{path}, line {line}: `{key.value}` is given twice. Keep one.")
        seen.add(str(key.value))
        _reject_repeated_keys(value, path)


def _explain(model: type[Settings], error: Any) -> str:
    place = ".".join(str(part) for part in error["loc"]) or "the top level"
    if error["type"] != "extra_forbidden":
        return f"`{place}`: {error['msg']}"
    schema = model.model_json_schema()
    known = [key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())]
    nearest = difflib.get_close_matches(str(error["loc"][-1]), known, 1)
    return f"unknown key `{place}`" + (f" (did you mean `{nearest[0]}`?)" if nearest else "")
