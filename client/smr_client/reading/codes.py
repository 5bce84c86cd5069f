"""Tell codes that look like numbers from quantities. As numbers, distinct codes would merge, or get a false order."""

import re
from collections.abc import Collection

_LIST = re.compile(r"[0-9]{1,2}(,[0-9]{1,2})*")
_GRADE = re.compile(r"[A-Z]{3} [0-9]")  # CHF 2 is a class of heart failure sooner than two francs.
_DIAGNOSIS = re.compile(r"[0-9]{3}(\.[0-9]{1,2})?")
_FEW = 40


def are_grades(texts: Collection[str]) -> bool:
    return bool(texts) and all(map(_GRADE.fullmatch, texts))


def may_be_lists(texts: Collection[str]) -> bool:
    """Whether these may be the ticked boxes of a question, as in 1, 2 and 1,2. Halves are taken for numbers."""
    if len(texts) > _FEW or not all(map(_LIST.fullmatch, texts)):
        return False
    lists = [[int(item) for item in text.split(",")] for text in texts if "," in text]
    return all(items == sorted(set(items)) for items in lists) and any(items[1] not in (5, 25, 75) for items in lists)


def may_be_diagnoses(texts: Collection[str]) -> bool:
    """Whether these have the form of ICD-9 codes, with more than one width."""
    return all(map(_DIAGNOSIS.fullmatch, texts)) and len({len(text) for text in texts if "." in text}) > 1


def twin(texts: Collection[str]) -> str | None:
    """Return a text such as 345.10, if 345.1 is there too."""
    return next((text for text in texts if re.search(r"\.[0-9]0$", text) and text[:-1] in texts), None)
