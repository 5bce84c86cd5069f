"""Run a query within its time limits, and turn any driver's error into a message without the password.

A driver can block for ever, as on a server that has frozen. So it runs in a thread, which is left behind if it does.
"""

import re
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import partial
from queue import Empty, Full, Queue
from typing import TYPE_CHECKING
from urllib.parse import quote, quote_plus

import pyarrow as pa

from smr_client.database.query import Query, unavailable
from smr_common.refusals import Code, Refusal

if TYPE_CHECKING:
    from sqlalchemy import URL

# A driver yields None once it has logged in, and then batches. The last one's schema is that of the result.
Batches = Generator[pa.RecordBatch | None]
_EXTRA = "Run `pip install '.[database]'` in the project's root."
_DRIVERS_OWN_WORDS = re.compile(
    r"^([A-Z_]+: )?(\[libpq\] )?(Failed to [\w ]+: |Execution error \S+ )?(ERROR: +)?|\s+(LINE \d+|Query was):.*",
    re.DOTALL,
)


def fetch(query: Query) -> Generator[pa.RecordBatch]:
    """Yield the result's batches. Raise `Refusal` unless all of it has come."""
    url, settings = _url(query), query.settings
    server = f"{url.host}{f':{url.port}' * bool(url.port)}/" * bool(url.host)
    place = f"the {url.get_backend_name()} database {server}{url.database or ''}".rstrip()
    password, is_connected = query.password(), False
    read = partial(_read, url.set(password=password) if password else url, query)
    try:
        for batch in _within(read, settings.connect_timeout, settings.timeout):
            if batch is None:
                is_connected = True
            else:
                yield batch
        return
    except _OutOfTime:
        if is_connected:
            detail = f"The query to {place} took over {settings.timeout:g} s. Make it faster, or raise `timeout`"
        else:
            detail = f"No answer came from {place} in {settings.connect_timeout:g} s. Check that it runs and that "
            detail += "the firewall lets this machine in, or raise `connect_timeout`"
        detail += " in dataset.yaml."
    except ImportError as error:
        advice = _EXTRA if (error.name or "").startswith("adbc") else "Install it with pip, beside this program."
        detail = f"The driver for {place} is missing: {error}. {advice}"
    except Exception as error:  # Drivers share no class of error.
        cause = _cause(error, password)
        if is_connected:
            detail = f"The query to {place} failed: {cause}. It must be one SELECT that this user may run. If the "
            detail += "connection broke, try again."
        else:
            detail = f"Cannot connect to {place}: {cause}. Check that it is there and running, the `url` in "
            detail += "dataset.yaml, and any user and password."
    raise unavailable(detail)  # Outside the handlers, so that no traceback shows the driver's error.


def _url(query: Query) -> "URL":
    try:
        from sqlalchemy import make_url
        from sqlalchemy.exc import ArgumentError
    except ImportError:
        raise unavailable(f"Reading a database needs the `database` extra. {_EXTRA}") from None
    with suppress(ArgumentError, ValueError):
        url = make_url(query.settings.url)
        return url.set(drivername="postgresql") if url.drivername == "postgres" else url
    forms = "postgresql://USER@HOST:5432/NAME or sqlite:///FILE"
    raise Refusal(Code.BAD_DATASET_FILE, detail=f"`database.url` is no SQLAlchemy URL. Write it as {forms}.")


def _read(url: "URL", query: Query, stopped: threading.Event) -> Batches:
    if url.get_backend_name() == "postgresql" and query.settings.arrow:
        from smr_client.database.postgresql import read_postgresql

        yield from read_postgresql(url, query.settings)
    else:
        from smr_client.database.dbapi import read_rows

        yield from read_rows(url, query, stopped)


def _cause(error: Exception, password: str | None) -> str:
    if isinstance(error, UnicodeEncodeError):  # It would quote one.
        return f"the driver takes only {error.encoding} characters, in the password as elsewhere"
    text = str(getattr(error, "orig", None) or error)  # SQLAlchemy adds the statement and a link.
    if password:
        for spelling in (quote(password, safe=""), quote_plus(password), repr(password)[1:-1], password):
            text = text.replace(spelling, "***")
    return " ".join(_DRIVERS_OWN_WORDS.sub("", text).split()).rstrip(".") or type(error).__name__


class _OutOfTime(Exception):
    pass


def _within(read: Callable[[threading.Event], Batches], connecting: float, querying: float) -> Batches:
    """Pass on what `read` yields in its own thread. The limits are in seconds."""
    waiting: Queue[pa.RecordBatch | BaseException | None] = Queue(3)
    stopped = threading.Event()

    def hand_over(item: pa.RecordBatch | BaseException | None) -> bool:
        while not stopped.is_set():
            with suppress(Full):
                waiting.put(item, timeout=0.1)
                return True
        return False

    def run() -> None:
        try:
            with closing(read(stopped)) as batches:
                all(map(hand_over, batches))
            hand_over(StopIteration())
        except Exception as error:
            hand_over(error)

    threading.Thread(target=run, daemon=True).start()
    deadline = time.monotonic() + connecting
    try:
        while (left := deadline - time.monotonic()) > 0:
            try:
                item = waiting.get(timeout=left)
            except Empty:
                break
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            if item is None:
                deadline = time.monotonic() + querying
            yield item
        raise _OutOfTime
    finally:
        stopped.set()
