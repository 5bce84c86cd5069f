"""A query with the folder whose dataset.yaml gives it, and the password that it needs."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from smr_client.reading.database_settings import DatabaseSettings
from smr_client.reading.dataset_file import load_dataset_settings
from smr_common.refusals import Code, Refusal


def unavailable(detail: str) -> Refusal:
    return Refusal(Code.DATABASE_UNAVAILABLE, detail=detail)


@dataclass(frozen=True)
class Query:
    settings: DatabaseSettings
    folder: Path  # Relative paths start here.

    @classmethod
    def of(cls, data: Path) -> "Query | None":
        settings = load_dataset_settings(data).database
        return cls(settings, data.resolve()) if settings else None

    @property
    def key(self) -> str:
        """Return what tells it from another query. A new password, interval or time limit does not."""
        own = self.settings
        identity = own.url, own.query, own.arrow, str(self.folder) * own.url.startswith("sqlite")
        return hashlib.sha256(ascii(identity).encode()).hexdigest()

    @property
    def password_file(self) -> Path | None:
        return self.settings.password_file and self.folder / self.settings.password_file

    def password(self) -> str | None:
        """It is read for each connection, so it can change while the site runs."""
        if name := self.settings.password_env:
            if not os.environ.get(name):
                raise unavailable(f"The variable {name}, which `password_env` names, is not set here. Set it.")
            return os.environ[name]
        if not (path := self.password_file):
            return None
        try:
            password = path.read_text(encoding="utf-8-sig").rstrip("\n")
        except OSError as error:
            raise unavailable(f"Cannot read {path}: {error.strerror}. Check `password_file` in dataset.yaml.") from None
        except UnicodeError:
            password = ""
        if not password or "\n" in password or "\0" in password:
            raise unavailable(f"{path} must hold just the password, as one line of UTF-8. Save it so.")
        return password
