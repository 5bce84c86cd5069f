"""YAML files that people edit, checked strictly and with errors that say what to change."""

import difflib
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
import yaml

from smr_common.errors import SmrError


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


FormatVersion = Annotated[int, pydantic.Field(ge=1, le=1)]
SettingsT = TypeVar("SettingsT", bound=Settings)


def load_settings(model: type[SettingsT], path: Path) -> SettingsT:
    """Read `path` as `model`; an unknown or repeated key is an error."""
    try:
        return model.model_validate(_parsed(path.read_bytes()))
    except OSError as error:
        raise SmrError("settings", f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except pydantic.ValidationError as error:
        fault = "; ".join(_explain(model, item) for item in error.errors())
    except (yaml.YAMLError, RecursionError) as error:
        fault = "not valid YAML: " + " ".join(str(error).split())
    raise SmrError("settings", f"{path}: {fault}. Correct the file and try again.")


@lru_cache(maxsize=8)  # A site reads its policy twice for each message.
def _parsed(text: bytes) -> Any:
    return _plain(yaml.compose(text, yaml.SafeLoader)) or {}


def _plain(node: yaml.Node | None) -> Any:
    """Keep every scalar as text for the model to convert: YAML's own rules make `no` false and `010` eight."""
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        content = {}
        for key, value in node.value:
            if str(key.value) in content:
                raise yaml.YAMLError(f"`{key.value}` is given twice, on line {key.start_mark.line + 1}")
            content[str(key.value)] = _plain(value)
        return content
    return None if node is None or (node.tag.endswith(":null") and node.value in ("", "~")) else node.value


def _explain(model: type[Settings], error: Any) -> str:
    place = ".".join(str(part) for part in error["loc"]) or "the top level"
    if error["type"] != "extra_forbidden":
        return f"`{place}`: {error['msg']}"
    schema = model.model_json_schema()
    known = [key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())]
    nearest = difflib.get_close_matches(str(error["loc"][-1]), known, 1)
    return f"unknown key `{place}`" + (f" (did you mean `{nearest[0]}`?)" if nearest else "")
