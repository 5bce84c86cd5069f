"""One JSON object a line on standard error."""

import json
import sys
from contextlib import suppress
from datetime import UTC, datetime


def log(event: str, level: str = "info", **fields: object) -> None:
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    with suppress(OSError):  # A full disk under the log must not stop the service.
        sys.stderr.write(json.dumps({"time": time, "level": level, "event": event} | fields, default=str) + "\n")
        sys.stderr.flush()
