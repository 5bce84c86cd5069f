"""What the text in a cell can mean. Every function takes a column of text, usually its distinct values."""

import re
from enum import IntEnum
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.labels import MISSING_WORDS

# These mean "missing" anywhere. The weak ones do so among numbers and dates, but may be a level of a factor.
MISSING = MISSING_WORDS
_ERROR_CELLS = ("#div/0!", "#value!", "#ref!", "#name?", "#num!")
WEAK_MISSING = (
    *_ERROR_CELLS,
    "none",
    "nil",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "missing",
    "?",
    "-",
    "--",
    "._",
    *(f".{letter}" for letter in ascii_lowercase),  # SAS's and Stata's kinds of missing.
    "\u2013",
    "\u2014",
)
TRUE_WORDS = ("true", "wahr", "vrai", "verdadero", "vero", "waar")
FALSE_WORDS = ("false", "falsch", "faux", "falso", "onwaar")


class Cell(IntEnum):
    WORD = 0
    WEAK_MISSING = 1
    TRUTH = 2
    INTEGER = 3
    CODE = 4  # Digits that are not a quantity: 007, 1E51, or more than a float can hold.
    POINT = 5  # Proves that the decimal mark is a point: 1.5, or 1,234,567.
    COMMA = 6
    EITHER_POINT = 7  # 1.234
    EITHER_COMMA = 8  # 1,234
    DATE = 9
    CLOCK = 10  # 14:30, which may be a time of day or a duration.
    DURATION = 11


NUMERIC = (Cell.INTEGER, Cell.CODE, Cell.POINT, Cell.COMMA, Cell.EITHER_POINT, Cell.EITHER_COMMA)
TIME = r"([T ,:_]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm])? ?(Z|[A-Z]{3,4}|[+-]\d\d(:?\d\d)?)?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_EXPONENT = r"([eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f\u2009'\u2019"
_WIDE_DIGITS = "\uff10-\uff19"
_INVISIBLE = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\u200e\u200f\ufeff"
_CURRENCY_WORDS = (
    "USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
    "|S?Fr\\.|[Kk]r\\.?|Rs\\.?|Ft|z\u0142|K\u010d"
)
_CURRENCY_SIGN = r"(?:US|CA|AU|NZ|HK|MX|[ACRS])?\$|\p{Sc}"
_GAP = "[ \u00a0\u202f\u2009]"
_AMOUNT = rf"[-+\x{{2212}}(]?[\d.,][\d.,{_SPACES}]*"
# EUR5 may well be an identifier, so a word before the amount needs its space.
_UNIT_BEFORE = (
    rf"^(?P<sign>[-+\x{{2212}}(]?){_GAP}*(?P<unit>{_CURRENCY_SIGN}|(?:{_CURRENCY_WORDS}){_GAP}){_GAP}*"
    rf"(?P<amount>{_AMOUNT}[-)]?)$"
)
_UNIT_AFTER = (
    rf"^(?P<amount>{_AMOUNT}?-?){_GAP}*(?P<unit>[%\x{{ff05}}]|{_CURRENCY_SIGN}|{_CURRENCY_WORDS})(?P<sign>\)?)$"
)
_MAY_BE_A_VALUE = rf"^([^A-Za-z]|[Ii]nf|P(-?\d+D)?T\d|{_MONTH} |{_CURRENCY_SIGN}|({_CURRENCY_WORDS}){_GAP})"
_SECONDS = r":[0-5]\d(\.\d+)?"
_ZERO_DATE = (
    r"(0000[-/.]00[-/.]00|0001-01-01|1582-10-14|1899-12-3[01]|1900-01-00"
    r"|0?0[-/.]0?0[-/.]00(00)?|0?1[-/.]0?1[-/.]0001"
    r"|(0?0[-/.]0?1|0?1[-/.]0?0)[-/.]1900|(3[01][-/.]12|12[-/]3[01])[-/.]1899)"
    r"([T ]0?0:00(:00(\.0+)?)?(Z|\+00:?00)?| 12:00(:00)? AM)?"
)
_UNIT = rf"[%\x{{ff05}}\p{{Sc}}]|{_CURRENCY_WORDS}"


def _proof(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}"
    several = rf"[1-9]\d{{0,2}}([{group}]\d{{2,3}})+[{group}]\d{{3}}"
    return rf"[+-]?(((\d*|{grouped})[{mark}]\d+|\d+[{mark}]){_EXPONENT}|{several})"


_PATTERNS = {
    Cell.CODE: r"0\d+|-?\d{16,}|\d{1,3}E\d\d+",
    Cell.INTEGER: rf"[+-]?(\d+{_EXPONENT}|Inf|inf|Infinity)",
    Cell.EITHER_POINT: r"[+-]?[1-9]\d{0,2}\.\d{3}",
    Cell.EITHER_COMMA: r"[+-]?[1-9]\d{0,2},\d{3}",
    Cell.POINT: _proof(".", ","),
    Cell.COMMA: _proof(",", "."),
    Cell.WEAK_MISSING: _ZERO_DATE,
    Cell.DATE: (
        r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{4}|\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d"
        rf"|\d\d?[-. ]*{_MONTH}[- ]?(\d\d)?\d\d|{_MONTH} \d\d?,? \d{{4}}){TIME}"
    ),
    Cell.CLOCK: rf"([01]?\d|2[0-3]):[0-5]\d({_SECONDS})?",
    Cell.DURATION: rf"(-?\d+ days?,? \+?|-)?\d+:[0-5]\d{_SECONDS}|P(-?\d+D)?T(\d+H)?(\d+M)?(\d+(\.\d+)?S)?",
}


def trimmed(text: pa.Array) -> pa.Array:
    return pc.utf8_trim(text, _INVISIBLE)


def mask(flags: pa.Array) -> Bools:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


def among(text: pa.Array, words: tuple[str, ...]) -> Bools:
    return mask(pc.is_in(text, pa.array(words, pa.string())))


def _has(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def units_of(text: pa.Array) -> pa.Array | None:
    """Return each amount's per cent or currency sign, with "" for none; or None if no value has one."""
    if not _has(text, _UNIT):
        return None
    found = (pc.struct_field(pc.extract_regex(text, pattern), "unit") for pattern in (_UNIT_BEFORE, _UNIT_AFTER))
    return pc.replace_substring(trimmed(pc.coalesce(*found, "")), "\uff05", "%")


def currency_of(unit: str) -> str:
    """Return one spelling for the signs of a currency."""
    return {"USD": "$", "US$": "$", "EUR": "\u20ac", "GBP": "\u00a3", "Fr.": "CHF", "SFr.": "CHF"}.get(unit, unit)


def _without_units(text: pa.Array) -> pa.Array:
    bare = pc.replace_substring_regex(text, _UNIT_BEFORE, r"\1\3")
    bare = pc.replace_substring_regex(bare, _UNIT_AFTER, r"\1\3")
    signed = pc.replace_substring_regex(bare, r"^\((.*)\)$|^(.*)-$", r"-\1\2")
    return pc.if_else(pc.equal(bare, text), text, signed)


def _plain(text: pa.Array) -> pa.Array:
    """Undo typography: units, spaces and apostrophes between thousands, wide digits, and accountants' minus signs."""
    if not _has(text, f"[{_SPACES}\u2212{_WIDE_DIGITS}(]|-$|{_UNIT}"):
        return text
    if _has(text, _UNIT):
        text = _without_units(text)
    text = pc.if_else(pc.match_substring_regex(text, f"[{_WIDE_DIGITS}]"), pc.utf8_normalize(text, "NFKC"), text)
    text = pc.replace_substring(text, "\u2212", "-")
    amount = rf"(\d[\d.,{_SPACES}]*[.,]\d+)"  # With decimals only: (1) and 1- may well be levels.
    text = pc.replace_substring_regex(text, rf"^\({amount}\)$|^{amount}-$", r"-\1\2")
    grouped = pc.match_substring_regex(text, rf"^[+-]?[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+([.,]\d+)?$")
    return pc.if_else(grouped, pc.replace_substring_regex(text, f"[{_SPACES}]", ""), text)


def are_iso_dates(text: pa.Array) -> bool:
    pattern = rf"^\d{{4}}-\d\d-\d\d{TIME}$"
    return bool(
        len(text)
        and re.match(pattern, text[0].as_py() or "")
        and pc.all(pc.match_substring_regex(text, pattern)).as_py()
    )


def classify(text: pa.Array) -> Ints:
    """Return the `Cell` of each trimmed, present value."""
    if are_iso_dates(text):
        classes = np.full(len(text), Cell.DATE, dtype=np.int8)
        early = np.flatnonzero(mask(pc.less(text, "1901")))
        classes[early[mask(pc.match_substring_regex(text.take(early), f"^({_ZERO_DATE})$"))]] = Cell.WEAK_MISSING
        return classes
    classes = np.full(len(text), Cell.WORD, dtype=np.int8)
    lower = pc.utf8_lower(text)
    classes[among(lower, WEAK_MISSING)] = Cell.WEAK_MISSING
    classes[among(lower, TRUE_WORDS + FALSE_WORDS)] = Cell.TRUTH
    open_rows = np.flatnonzero(mask(pc.match_substring_regex(text, _MAY_BE_A_VALUE)))
    rest = _plain(text.take(open_rows))
    for cell, pattern in _PATTERNS.items():
        if not len(rest):
            break
        found = mask(pc.match_substring_regex(rest, f"^({pattern})$"))
        classes[open_rows[found]] = cell
        open_rows, rest = open_rows[~found], rest.filter(~found)
    return classes


def read_numbers(text: pa.Array, decimal: str) -> Floats:
    """Return trimmed values as numbers, with NaN for what is not one. 10% is 0.1, as in a workbook."""
    per_cent = pc.or_(pc.match_substring(text, "%"), pc.match_substring(text, "\uff05"))
    text = pc.replace_substring(_plain(text), "," if decimal == "." else ".", "")
    text = pc.replace_substring(text, ",", ".")
    if pc.any(per_cent).as_py():
        text = pc.if_else(per_cent, pc.binary_join_element_wise(text, "e-2", ""), text)
    number = pc.match_substring_regex(text, rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|Inf|inf|Infinity)$")
    return np.asarray(pc.if_else(number, text, None).cast(pa.float64()).to_numpy(zero_copy_only=False))
