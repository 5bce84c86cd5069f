"""Per-shard work on a site's own Dask cluster, whose workers share the data folder and the site's home."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from smr_client.executors import Item, Result, prepare_process
from smr_common.errors import SmrError
from smr_common.refusals import Code, Refusal


class DaskExecutor:
    """Tasks name files and return sums, so rows stay with the workers. Dask reruns a lost worker's tasks."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise SmrError("dask", "--dask needs the extra: run `pip install '.[dask]'` in the smr folder.") from None
        self._connect: Callable[[], Any] = partial(Client, address, timeout=10, set_as_default=False)
        self._address, self._connecting = address, threading.Lock()
        try:
            self._client = self._connect()
        except (OSError, ValueError) as error:
            raise SmrError("dask", f"No Dask scheduler answers at {address} ({error}). Start it first.") from None

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        client = self._connected()
        try:
            ahead = 4 * max(1, sum(client.nthreads().values()))
            running: deque[Any] = deque()
            for item in items:
                running.append(client.submit(_run, function, item, pure=False))
                if len(running) > ahead:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except Exception as error:
            if isinstance(error, SmrError) or (client.status == "running" and not isinstance(error, CancelledError)):
                raise
            raise self._away(error) from None

    def _connected(self) -> Any:
        """A client gives up for good once its scheduler has been away for its timeout."""
        with self._connecting:
            if self._client.status != "running":
                with suppress(Exception):
                    self._client.close(timeout=2)
                try:
                    self._client = self._connect()
                except OSError as error:
                    raise self._away(error) from None
            return self._client

    def _away(self, error: Exception) -> Refusal:
        return Refusal(Code.WORKERS_AWAY, detail=f"No Dask scheduler answers at {self._address} ({error}).")


def _run(function: Callable[[Item], Result], item: Item) -> Result:
    prepare_process()
    return function(item)
