"""Open a text file as a stream of bytes in which ASCII means ASCII, and repair what is not UTF-8."""

import codecs
import io
import re
from pathlib import Path

import pyarrow as pa

from smr_common.refusals import Code, Refusal

_COMPRESSION_MARKS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh91AY": "bz2"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_RARE = "[\u00a2\u00a4-\u00a8\u00ac\u00af\u00b6\u00b8\u00b9\u00f7\u0192\u02c6\u02dc\u2020\u2021\u2030]"
# What other code pages look like when read as cp1252: runs of accents, or signs and capitals inside words.
_NOT_WESTERN = re.compile(
    "[\u00c0-\u00ff]{4}|[a-z][\u00c0-\u00d6\u00d8-\u00de\u0160\u017d\u0178\u0152]"
    "|[A-Za-z][\u0192\u201a\u201e\u2020\u2021\u02c6\u2030\u201d\u00a1-\u00a9\u00b3\u00b9\u00bc-\u00bf\u0178][a-z]"
    f"|{_RARE}[\u00a1-\u2122]|[\u00a1-\u2122]{_RARE}"
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if error.encoding != "utf-8":
        return "\ufffd", error.end
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("smr-western", _as_western)


def lenient_text(data: bytes) -> str:
    """Read as UTF-8, and each byte that is no part of that as cp1252."""
    return data.decode("utf-8", "smr-western")


def open_lines(path: Path, declared: str | None) -> io.TextIOWrapper:
    """Open the file as text that no byte can spoil. Only its first two characters have a say in the encoding."""
    compression, encoding, _ = _traits(path, declared, probe=4)
    stream = pa.input_stream(str(path), compression=compression)
    return io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, "smr-western", newline="")


def _traits(path: Path, declared: str | None, probe: int) -> tuple[str | None, str, bool]:
    """Return the compression, the encoding, and whether a mark at the start tells that."""
    with path.open("rb") as file:
        magic = file.read(8)
    compression = next((name for mark, name in _COMPRESSION_MARKS.items() if magic.startswith(mark)), None)
    with pa.input_stream(str(path), compression=compression) as stream:
        start = stream.read(probe)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    encoding = marked or declared or "utf-8"
    if not marked and not declared and start.count(0) > len(start) / 8:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return compression, encoding, bool(marked)


def open_text(path: Path, declared: str | None, raw: pa.NativeFile | None = None) -> tuple[pa.NativeFile, list[str]]:
    """Return the stream, and words for how it is encoded and compressed. It reads from `raw`, if given."""
    compression, encoding, marked = _traits(path, declared, probe=1024)
    stream = pa.input_stream(str(path) if raw is None else raw, compression=compression)
    if encoding != "utf-8":
        stream = pa.transcoding_input_stream(stream, encoding, "utf-8")
    elif marked:
        stream.read(len(codecs.BOM_UTF8))
    return stream, [encoding, *filter(None, [compression])]


def decode(data: bytes, name: str, declared: str | None) -> tuple[str, bool]:
    """Return the text, and whether any line of it had to be read as cp1252."""
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return "".join(_decode_line(line, name, declared) for line in data.splitlines(keepends=True)), True


def _decode_line(line: bytes, name: str, declared: str | None) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        text = line.decode("cp1252", "replace")
    if declared or "\ufffd" in text or _NOT_WESTERN.search(text):
        raise Refusal(
            Code.AMBIGUOUS_ENCODING,
            detail=f"{name}: the line {line[:120]!r} is not {declared or 'UTF-8 or cp1252'}. Set `encoding` in "
            "dataset.yaml, for example cp1250, cp850 or mac-roman, or correct the line if it mixes encodings.",
        )
    return text
