"""Cut a stream of delimited text between rows."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

HELD_BACK = 2**17  # The last chunk has at least this much of the file's end, and so all of any notes there.
_TILE = 2**17
LONGEST_LINE = 8 * 2**20


class LongLine(Exception):
    """A line has more than LONGEST_LINE bytes."""


def require_short_lines(data: bytes | bytearray) -> None:
    """`data` starts at the start of a line."""
    start = 0
    while len(data) - start > LONGEST_LINE:
        stop = start + LONGEST_LINE + 1
        end = data.rfind(b"\n", start, stop)
        start = (end if end >= 0 else data.rfind(b"\r", start, stop)) + 1
        if not start:
            raise LongLine


def chunks(stream: pa.NativeFile, size: int) -> Iterator[tuple[bytearray, bool]]:
    """Yield whole rows of about `size` bytes, and whether they are the last."""
    rest = bytearray()
    while True:
        chunk = bytearray(len(rest) + size)
        chunk[: len(rest)] = rest
        with memoryview(chunk) as view:
            count = stream.readinto(view[len(rest) :])
        del chunk[len(rest) + count :]
        require_short_lines(chunk)
        if count < size:
            yield chunk, True
            return
        rest = chunk[-HELD_BACK:]
        del chunk[-HELD_BACK:]
        end = _last_row_end(chunk)
        rest[:0] = chunk[end:]
        del chunk[end:]
        yield chunk, False


def last_line_end(data: bytes | bytearray, stop: int) -> int:
    end = data.rfind(b"\n", 0, stop)
    return (end if end >= 0 else data.rfind(b"\r", 0, stop)) + 1


def _last_row_end(data: bytearray) -> int:
    """Return where the last whole row ends. A line end inside quotes is not the end of a row."""
    last = end = last_line_end(data, len(data))
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(10_000):
        if quotes % 2 == 0 or end == 0:
            break
        earlier = last_line_end(data, end - 1)
        quotes -= data.count(b'"', earlier, end)
        end = earlier
    return end if quotes % 2 == 0 and end else last  # Otherwise the odd quote is an inch mark or the like.


def has_leading_zero(chunk: bytearray, separator: str) -> bool:
    """Whether a field may start as 007 or 0x7 does, which parsing it as an integer would hide."""
    data, mark = np.frombuffer(chunk, np.uint8), ord(separator)
    if chunk[:1] == b"0" and chunk[1:2].isalnum():
        return True
    for start in range(0, len(data), _TILE):
        tile = data[start : start + _TILE + 2]
        found = tile[:-2] <= ord(",")  # Also line ends, tabs, spaces and quotes.
        if mark > ord(","):
            found |= tile[:-2] == mark
        found &= tile[1:-1] == ord("0")
        found &= tile[2:] >= ord("0")
        if found.any():
            after = start + 2 + np.flatnonzero(found)
            hours = data.take(after + 1, mode="clip") == ord(":")
            if not (hours | (data[after] == mark)).all():
                return True
    return False
