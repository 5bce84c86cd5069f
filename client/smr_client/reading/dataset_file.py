"""dataset.yaml, in which an operator settles what the files leave open."""

import codecs
from collections.abc import Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from smr_common.errors import SmrError
from smr_common.formula.columns import Kind, column_key
from smr_common.refusals import Code, Refusal
from smr_common.runtime.settings import FormatVersion, Settings, load_settings

FILE_NAME = "dataset.yaml"


class ColumnSettings(Settings):
    headers: tuple[str, ...] = Field(default=(), alias="from")
    kind: Literal["number", "text", "boolean", "date"] | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    codes: dict[str, str] = Field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    case: Literal["keep", "lower", "upper"] | None = None
    optional: bool = False

    @field_validator("headers", "missing", "not_missing", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return (value,) if isinstance(value, str) else value


class FormatSettings(Settings):
    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1, pattern=r"[\t !#-~]")
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    header_row: int | None = Field(default=None, ge=1)
    sheet: str | None = None
    missing: tuple[str, ...] = ()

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
    ignore: tuple[str, ...] = ()
    files: dict[str, FormatSettings] = Field(default_factory=dict)
    columns: dict[str, ColumnSettings] = Field(default_factory=dict)

    def for_file(self, name: str) -> "DatasetSettings":
        """Return these settings with those of each `files` pattern that matches laid over them."""
        changes: dict[str, object] = {"files": {}, "ignore": ()}
        for pattern, settings in self.files.items():
            if fnmatch(name, pattern):
                changes |= settings.model_dump(exclude_unset=True)
        return self.model_copy(update=changes)

    def with_kinds(self, kinds: Mapping[str, Kind]) -> "DatasetSettings":
        columns = dict(self.columns)
        for wanted, kind in kinds.items():
            if kind in (Kind.NUMBER, Kind.TEXT, Kind.BOOLEAN, Kind.DATE):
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
        raise Refusal(Code.BAD_DATASET_FILE, detail=error.message) from None
