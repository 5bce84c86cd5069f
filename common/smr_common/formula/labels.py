"""One spelling for each factor level, so that sites agree on it."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator

LOGICAL_LEVELS = ("FALSE", "TRUE")
MISSING_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "#NULL!", "NULL", "null", "NaN", "nan", "NaT", "<NA>", "\\N", ".")

_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})(\.[0-9]{1,15})?")
_TRUTH_PAIRS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"))
_TRUTHS = {word: bool(truth) for pair in _TRUTH_PAIRS for truth, word in enumerate(pair)}


def number_label(value: float) -> str:
    return f"{value + 0.0:.15g}"


def is_number_label(label: str) -> bool:
    """Whether `label` is how `number_label` writes some number; a code such as 007 is not."""
    try:
        return number_label(float(label)) == label and label not in ("nan", "inf", "-inf")
    except ValueError:
        return False


def text_label(text: str) -> str:
    """Return `text` in one Unicode form, without stray spaces, and with "1.0" spelt "1"."""
    label = " ".join(unicodedata.normalize("NFC", text).split())
    return number_label(float(label)) if _PLAIN_NUMBER.fullmatch(label) else label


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


def look_alikes(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield pairs of labels that differ only in case, in leading zeros or in a float's last digits."""
    seen: dict[str, str] = {}
    for label in sorted(set(labels)):
        key = label.lstrip("0") if label.isdecimal() else label.casefold()
        if "." in label and is_number_label(label):
            key = f"{float(label):.7g}"
        if key in seen:
            yield seen[key], label
        seen[key] = label
