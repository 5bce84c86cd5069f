"""The pool that the operator has accepted. While it is pinned, the site answers through it or not at all."""

import json
from functools import lru_cache
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.identity.pools import Pool
from smr_common.refusals import Code, Refusal
from smr_common.runtime.files import read_file, write_file

_FILE, _VERSION = "pool.json", 1  # Beside the keys, so that it outlasts a lost ledger.


def pinned_pool(folder: Path) -> Pool | None:
    path = folder / _FILE
    if not path.exists():
        return None
    try:
        return _parsed(read_file(path))
    except (SmrError, ValueError, KeyError, TypeError, AttributeError):
        advice = "Restore it from a backup, or run `smr-client pool leave` and accept the pool again."
        raise Refusal(Code.BAD_POLICY, detail=f"{path} is damaged, or from a later release. {advice}") from None


@lru_cache(maxsize=2)
def _parsed(text: bytes) -> Pool:
    content = json.loads(text)
    if content["version"] != _VERSION:
        raise ValueError
    return Pool.from_json(content["name"], json.dumps(content["members"]))


def pin(folder: Path, pool: Pool) -> None:
    content = {"version": _VERSION, "name": pool.name, "members": json.loads(pool.members_json())}
    write_file(folder / _FILE, json.dumps(content, indent=2) + "\n", private=True)


def unpin(folder: Path) -> bool:
    """Return whether a pool was pinned."""
    pinned = (folder / _FILE).exists()
    (folder / _FILE).unlink(missing_ok=True)
    return pinned
