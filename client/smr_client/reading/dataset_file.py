"""dataset.yaml, in which an operator settles what the files leave open."""

import codecs
from collections.abc import Mapping
from datetime import date
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Literal, Self

import yaml
from pydantic import BeforeValidator, Field, field_validator, model_validator

from smr_client.reading.cells import FALSE_WORDS, TRUE_WORDS
from smr_client.reading.database_settings import DatabaseSettings
from smr_client.reading.scaling import Scaling
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.labels import MISSING_WORDS, is_number_label, text_label
from smr_common.refusals import Code, Refusal
from smr_common.runtime.settings import FormatVersion, Settings, load_settings

FILE_NAME = "dataset.yaml"
_Words = Annotated[tuple[str, ...], BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)]


def is_named_by(name: str, pattern: str) -> bool:
    """A file's own name always names it, even with brackets that a pattern would take for a set."""
    return name == pattern or fnmatch(name, pattern)


class ColumnSettings(Settings):
    headers: _Words = Field(default=(), alias="from")
    kind: Literal["number", "text", "boolean", "date"] | None = None
    missing: _Words = ()
    not_missing: _Words = ()
    codes: dict[str, str] = Field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    origin: date | None = None
    levels: tuple[str, ...] = ()
    case: Literal["keep", "lower", "upper"] | None = None
    optional: bool = False
    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _keeps_values_apart(cls, scale: float) -> float:
        if not scale:
            raise ValueError("0 would make all values the same; give the factor to multiply by, such as 2.54")
        return scale

    @model_validator(mode="after")
    def _scales_numbers(self) -> Self:
        others = [f"kind: {self.kind}"] * (self.kind not in (None, "number"))
        others += [key for key in ("levels", "date_format", "origin") if getattr(self, key)]
        if self.scaling and others:
            raise ValueError(f"`scale` and `offset` are for plain numbers; remove them, or remove `{others[0]}`")
        return self

    @property
    def scaling(self) -> Scaling | None:
        return None if (self.scale, self.offset) == (1, 0) else Scaling(self.scale, self.offset)

    @property
    def is_typed(self) -> bool:
        return self.kind not in (None, "text")

    @property
    def leaves_text(self) -> bool:
        """Whether these settings let a column of text stay that. Codes that all become numbers or truths do not."""
        if self.kind or self.levels:
            return not self.is_typed
        meanings = [text_label(meaning).lower() for meaning in self.codes.values() if meaning]
        are_values = all(is_number_label(each) or each in (*TRUE_WORDS, *FALSE_WORDS) for each in meanings)
        return not (self.date_format or self.origin or self.scaling or (meanings and are_values))

    def for_strict_text(self) -> "ColumnSettings":
        """A database has NULL, so its text needs no words for missing."""
        words = tuple(word for word in MISSING_WORDS if word and word not in self.codes.values())
        return self.model_copy(update={"kind": "text", "not_missing": self.not_missing + words})


class FormatSettings(Settings):
    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1, pattern=r"[\t !#-~]")
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    header_row: int | None = Field(default=None, ge=1)
    data_row: int | None = Field(default=None, ge=2)
    fill: bool | None = None
    summary_rows: Literal["drop", "keep"] = "drop"
    sheet: str | None = None
    missing: _Words = ()

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("unknown encoding; try utf-8, cp1252 or cp1250") from None


class DatasetSettings(FormatSettings):
    version: FormatVersion = 1
    unit: str | None = Field(default=None, min_length=1)
    ignore: _Words = ()
    files: dict[str, FormatSettings] = Field(default_factory=dict)
    columns: dict[str, ColumnSettings] = Field(default_factory=dict)
    # Approvals and the cache go by the rows that it gives, so it is left out of every dump.
    database: DatabaseSettings | None = Field(default=None, exclude=True)

    @field_validator("database", mode="before")
    @classmethod
    def _not_blank(cls, given: object) -> object:
        return given or ""

    @field_validator("unit")
    @classmethod
    def _named(cls, name: str | None) -> str:
        if name is None:  # Left blank, it would turn the rules on people off without a word.
            raise ValueError("name the column that tells people apart, or remove this key")
        return name

    def for_file(self, name: str) -> "DatasetSettings":
        """Return these settings with those of each `files` pattern that matches laid over them."""
        changes: dict[str, object] = {"files": {}, "ignore": (), "database": None}
        for pattern, settings in self.files.items():
            if is_named_by(name, pattern):
                changes |= settings.model_dump(exclude_unset=True)
        return self.model_copy(update=changes)

    def all_missing_codes(self) -> set[str]:
        return {*self.missing, *(code for column in self.columns.values() for code in column.missing)}

    def with_kinds(self, kinds: Mapping[str, ColumnKind]) -> "DatasetSettings":
        columns = dict(self.columns)
        for wanted, kind in kinds.items():
            if kind in (ColumnKind.NUMBER, ColumnKind.TEXT, ColumnKind.BOOLEAN, ColumnKind.DATE):
                name = self.for_header(wanted)[0]
                columns[name] = columns.get(name, ColumnSettings()).model_copy(update={"kind": kind.value})
        return self.model_copy(update={"columns": columns})

    def for_header(self, header: str) -> tuple[str, ColumnSettings]:
        """Return the study's name for a local header, and how to read the column."""
        exact = [name for name, c in self.columns.items() if header in (c.headers or (name,))]
        key = column_key(header)
        loose = [name for name, c in self.columns.items() if key in map(column_key, (name, *c.headers))]
        name = next(iter(exact or loose), header)
        column = self.columns.get(name, ColumnSettings())
        shared = {"missing": column.missing + self.missing, "decimal": column.decimal or self.decimal}
        return name, column.model_copy(update=shared)


def load_dataset_settings(folder: Path) -> DatasetSettings:
    path = folder / FILE_NAME
    if not path.exists():
        if (folder / "dataset.yml").exists():
            raise Refusal(Code.BAD_DATASET_FILE, detail=f"Rename {folder / 'dataset.yml'} to {FILE_NAME}.")
        return DatasetSettings()
    try:
        return load_settings(DatasetSettings, path)
    except SmrError as error:
        detail = error.message
    raise Refusal(Code.BAD_DATASET_FILE, detail=_unquoted_fault(path) or detail)


def _unquoted_fault(path: Path) -> str | None:
    """YAML's errors quote the line, which in a file that names a database may hold a password."""
    try:
        if b"database" in (text := path.read_bytes()).replace(b"\0", b""):
            yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f" near line {error.problem_mark.line + 1}" if error.problem_mark else ""
        return f"{path}: not valid YAML{line}. Check the indents, quote the `url`, and put the query under `query: |`."
    except (OSError, yaml.YAMLError, RecursionError):
        pass
    return None
