"""Per-shard work on a site's own Dask cluster, whose workers share the data folder and the site's home."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from smr_client.executors import Item, Result, prepare_process
from smr_common.errors import SmrError


class DaskExecutor:
    """Tasks name files and return sums, so rows stay with the workers. Dask reruns a lost worker's tasks."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise SmrError("dask", "--dask needs the extra: run `pip install '.[dask]'` in the smr folder.") from None
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SmrError("dask", f"No Dask scheduler answers at {address} ({error}). Start it first.") from None

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        ahead = 4 * max(1, sum(self._client.nthreads().values()))
        running: deque[Any] = deque()
        for item in items:
            running.append(self._client.submit(_run, function, item, pure=False))
            if len(running) > ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _run(function: Callable[[Item], Result], item: Item) -> Result:
    prepare_process()
    return function(item)
