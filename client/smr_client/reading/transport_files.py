"""A SAS transport file is a library, which may hold several data sets one after another."""

from itertools import pairwise

from smr_client.reading.folder import DataFile
from smr_common.refusals import Code, Refusal

_RECORD = 80
_MEMBER, _DESCRIPTOR = b"HEADER RECORD*******MEMB", b"HEADER RECORD*******DSC"


def transport_member(file: DataFile) -> bytes | None:
    """Return a library with only the data set that `sheet` names, or None if the file has just one."""
    data = file.path.read_bytes()
    starts, at = [], data.find(_MEMBER)
    while at >= 0:
        if at % _RECORD == 0 and data.startswith(_DESCRIPTOR, at + _RECORD):
            starts.append(at)
        at = data.find(_MEMBER, at + 1)
    if len(starts) < 2:
        return None
    members = {_name(data, start): slice(start, stop) for start, stop in pairwise([*starts, len(data)])}
    wanted = (file.settings.sheet or "").upper()
    if wanted not in members:
        example = f"`files: {{{file.name!r}: {{sheet: {next(iter(members))}}}}}`"
        detail = f"{file.name} holds the data sets {', '.join(members)}. Name one in dataset.yaml, as in {example}."
        raise Refusal(Code.BAD_DATASET_FILE if wanted else Code.AMBIGUOUS_TABLE, detail=detail)
    return data[: starts[0]] + data[members[wanted]]


def _name(data: bytes, start: int) -> str:
    width = 32 if data.startswith(b"V8", start + len(_MEMBER)) else 8
    at = start + 2 * _RECORD + 8
    return data[at : at + width].decode("latin-1").strip(" \0").upper()
