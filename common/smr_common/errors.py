"""The error that users are meant to read."""

from copy import copy
from typing import Self


class SmrError(Exception):
    """A failure with a stable `code`, and a message that names the cause and the next step."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message

    def followed_by(self, advice: str) -> Self:
        longer = copy(self)
        longer.message = f"{self.message}\n{advice}"
        longer.args = self.code, longer.message
        return longer
