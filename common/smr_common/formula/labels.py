"""One spelling for each factor level, so that sites agree on it."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator

LOGICAL_LEVELS = ("FALSE", "TRUE")
MISSING_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "#NULL!", "NULL", "null", "NaN", "nan", "NaT", "<NA>", "\\N", ".")

_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})(\.[0-9]{1,15})?")
_CODE = re.compile(r"([A-Za-z]+|0)[0-9]+\.[0-9]+")  # V58.6, or 038.9.
_STORED_NUMBER = re.compile(r"-?[0-9]{1,3}\.[0-9]{3}e0")  # A reader writes this so that 1.234 cannot be thousands.
_NO_EVENT = re.compile(r"(no|not|non|none|false|censored|alive|living|survived|control)\b.*|.*[ -]free", re.IGNORECASE)
_EVENT = re.compile(r"(yes|true|dead|died|death|deceased|event|case|fail(ed|ure)|relapsed?)\b.*", re.IGNORECASE)
_TRUTH_PAIRS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"))
_TRUTHS = {word: bool(truth) for pair in _TRUTH_PAIRS for truth, word in enumerate(pair)}


def number_label(value: float) -> str:
    """Fifteen digits, as in R, or all those of a longer whole number that a float holds exactly."""
    label = f"{value + 0.0:.15g}"
    return str(int(value)) if 1e15 <= abs(value) <= 2**53 and float(label) != value else label


def is_number_label(label: str) -> bool:
    """Whether `label` is how `number_label` writes some number; a code such as 007 is not."""
    try:
        return number_label(float(label)) == label and label not in ("nan", "inf", "-inf")
    except ValueError:
        return False


def verbatim_label(text: str) -> str:
    """Return `text` in one Unicode form, without stray spaces."""
    label = " ".join(unicodedata.normalize("NFC", text).split())
    return label[:-2] if label.endswith("e0") and _STORED_NUMBER.fullmatch(label) else label


def text_label(text: str) -> str:
    """As `verbatim_label`, with "1.0" spelt "1"."""
    label = verbatim_label(text)
    return number_label(float(label)) if _PLAIN_NUMBER.fullmatch(label) else label


def are_codes(texts: Iterable[str]) -> bool:
    """Whether these are codes in which a last zero matters, as in 345.1 and 345.10."""
    dotted = {label for label in map(verbatim_label, texts) if "." in label or label.isdecimal()}
    if any(map(_CODE.fullmatch, dotted)):
        return True
    decimals = {label: label.partition(".")[2] for label in dotted if _PLAIN_NUMBER.fullmatch(label)}
    padded = [label for label, digits in decimals.items() if len(digits) > 1 and digits.endswith("0")]
    widths = {len(digits) for digits in decimals.values() if digits}
    return bool(padded) and (len(widths) > 1 or any(text_label(label) in dotted for label in padded))


def labels_of(texts: Collection[str]) -> list[str]:
    """Return the levels that someone has listed."""
    return [*map(verbatim_label if are_codes(texts) else text_label, texts)]


def spelling_key(label: str) -> str:
    """Return what a condition compares: case does not matter, and yes is true."""
    key = label.casefold()
    return {"true": "yes", "false": "no"}.get(key, key)


def is_censoring(label: str) -> bool:
    """Whether a level reads as that of the rows without an event."""
    return label == "0" or label.casefold().startswith("cens") or bool(_NO_EVENT.fullmatch(label))


def are_reversed(first: str, second: str) -> bool:
    """Whether the words suggest that the first level is the event, where a model takes the second."""
    event, no_event = (
        [bool(_EVENT.fullmatch(label)) and not _NO_EVENT.fullmatch(label) for label in (first, second)],
        [bool(_NO_EVENT.fullmatch(label)) for label in (first, second)],
    )
    return (event[0] and not event[1]) or (no_event[1] and not no_event[0])


def truth_of(labels: Iterable[str]) -> dict[str, bool] | None:
    """Return what each label means if all are words for true and false, else None."""
    try:
        return {label: _TRUTHS[label.casefold()] for label in labels}
    except KeyError:
        return None


def are_spellings_of_truth(sources: Iterable[Collection[str]]) -> bool:
    """Whether the sources (files, or sites) all hold true and false, but spell them in different ways."""
    spellings: set[str] = set()
    for labels in sources:
        words = {label.casefold() for label in labels}
        if not any(words <= set(pair) for pair in _TRUTH_PAIRS):
            return False
        if len(words) == 1 and len(min(words)) == 1:  # A lone F or N may as well be female or north.
            return False
        spellings.update(labels)
    words = {label.casefold() for label in spellings}
    return len(words) < len(spellings) or not any(words <= set(pair) for pair in _TRUTH_PAIRS)


def look_alikes(labels: Iterable[str], *, last_zeros: bool = False) -> Iterator[tuple[str, str]]:
    """Yield pairs of labels that differ only in case, in leading zeros or in a float's last digits."""
    seen: dict[str, str] = {}
    for label in sorted(set(labels)):
        plain = text_label(label) if last_zeros else label
        key = plain.lstrip("0") if plain.isdecimal() else plain.casefold()
        if "." in plain and is_number_label(plain):
            key = f"{float(plain):.7g}"
        if key in seen:
            yield seen[key], label
        seen[key] = label
