"""The `database` key of dataset.yaml. No error here repeats what was typed, since that could be a password."""

import difflib
import re
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote_plus

from pydantic import BeforeValidator, Field, field_validator, model_validator

from smr_common.runtime.settings import Settings

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_HAS_PASSWORD = re.compile(r"://[^:/]*:.+@|(pass(word|wd)|pwd|secret|token)\s*=", re.IGNORECASE | re.DOTALL)
_ELSEWHERE = "put it in a file and name that as `password_file`, or in a variable and name that as `password_env`"


def _seconds(text: object) -> float:
    found = re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?([smhd]?)", str(text))
    if not found or not 1 <= (seconds := float(found[1]) * _SECONDS[found[2]]) <= 366 * _SECONDS["d"]:
        raise ValueError("give a time from a second to a year, such as 30s, 15m, 12h or 7d")
    return seconds


_Duration = Annotated[float, BeforeValidator(_seconds)]


class DatabaseSettings(Settings):
    url: str
    query: str
    password_file: Path | None = None
    password_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    refresh: _Duration | None = None
    connect_timeout: _Duration = 10.0
    timeout: _Duration = 600.0
    arrow: bool = True

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        """Between braces, a comma in a value starts a new key."""
        if not isinstance(given, dict):
            raise ValueError("give its `url` and its `query`, or remove this key")
        if "password" in given:
            raise ValueError(f"the password does not belong here; {_ELSEWHERE}")
        if given.get("password_file") and given.get("password_env"):
            raise ValueError("give `password_file` or `password_env`, not both")
        for key in given.keys() - cls.model_fields.keys():
            if nearest := difflib.get_close_matches(key, cls.model_fields, 1):
                raise ValueError(f"it has an unknown key (did you mean `{nearest[0]}`?)")
            raise ValueError(f"it has other keys than {', '.join(cls.model_fields)}; quote any value with a comma")
        return given

    @field_validator("url")
    @classmethod
    def _without_password(cls, url: str) -> str:
        if _HAS_PASSWORD.search(unquote_plus(url)):
            raise ValueError(f"it holds a password; {_ELSEWHERE}")
        return url.strip()

    @field_validator("query")
    @classmethod
    def _one_statement(cls, query: str) -> str:
        """Without its last semicolon it can stand inside another."""
        if not (bare := re.sub(r";[\s;]*(--[^\n']*\s*)*+\Z", "", query).strip()):
            raise ValueError("give a SELECT statement")
        return bare
