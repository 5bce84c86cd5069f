"""SAS, Stata and SPSS store a date as a number, and only its display format says so."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from smr_common.arrays import Floats

_DAY = 86_400
_FURTHEST = 2**31 - 1
_FROM_1960 = (date(1960, 1, 1) - date(1970, 1, 1)).days
_FROM_1582 = (date(1582, 10, 14) - date(1970, 1, 1)).days
_NATIONAL = "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"


@dataclass(frozen=True)
class _Days:
    """A count of `per_day` to a day from `origin`, which is in days since 1970."""

    per_day: int
    origin: int

    def days(self, values: Floats) -> Floats:
        return values / self.per_day + self.origin if self.per_day > 1 else np.floor(values) + self.origin


@dataclass(frozen=True)
class _Periods:
    """A count of Stata's weeks, months, quarters or half-years from 1960. Each stands for its first day."""

    per_year: int

    def days(self, values: Floats) -> Floats:
        years, part = np.divmod(np.floor(values).clip(-_FURTHEST, _FURTHEST).astype(np.int64), self.per_year)
        months, weeks = (0, part) if self.per_year == 52 else (part * (12 // self.per_year), 0)
        first = ((years - 10) * 12 + months).astype("datetime64[M]").astype("datetime64[D]")
        return np.asarray(first.astype(np.float64) + 7 * weeks)


@dataclass(frozen=True)
class _Clock:
    per_second: int


# The first pattern that matches the whole format counts. SAS's and SPSS's are matched without their width.
_FORMATS: dict[str, dict[str, _Days | _Periods | _Clock]] = {
    "Stata": {
        r"%-?tcHH:MM(:SS)?": _Clock(1000),
        r"%-?t[cC].*": _Days(1000 * _DAY, _FROM_1960),
        r"%-?t?d.*": _Days(1, _FROM_1960),
        r"%-?tw.*": _Periods(52),
        r"%-?tm.*": _Periods(12),
        r"%-?tq.*": _Periods(4),
        r"%-?th.*": _Periods(2),
    },
    "SPSS": {
        "D?TIME": _Clock(1),
        "[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": _Days(_DAY, _FROM_1582),
    },
    "SAS": {
        "TIME|TIMEAMPM|HHMM|TOD|(IS|[BE])8601TM": _Clock(1),
        (
            "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|(IS|ND|[BE])8601(D[NTXZ]|LX)"
            f"|{_NATIONAL}DT"
        ): _Days(_DAY, _FROM_1960),
        (
            "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|H(EB)?DATE|MINGUO|NENGO"
            "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEK(DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]"
            f"|NLDATE[A-Z]*|(IS|ND|[BE])8601DA|{_NATIONAL}(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
        ): _Days(1, _FROM_1960),
    },
}


def as_displayed(array: pa.Array, program: str, display_format: str) -> pa.Array:
    """Return numbers as dates, timestamps or durations if their format shows them so, and otherwise as they are."""
    name = display_format if program == "Stata" else display_format.upper().rstrip("0123456789.")
    meaning = next((found for pattern, found in _FORMATS[program].items() if re.fullmatch(pattern, name)), None)
    if meaning is None:
        return array
    values = array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    absent = ~np.isfinite(values)
    values = np.where(absent, 0.0, values)
    if not isinstance(meaning, _Clock):
        days = meaning.days(values).clip(-_FURTHEST, _FURTHEST)
        if isinstance(meaning, _Days) and meaning.per_day > 1:
            return pa.array(np.rint(days * 1000 * _DAY).astype(np.int64), pa.timestamp("ms"), mask=absent)
        return pa.array(days.astype(np.int32), mask=absent).cast(pa.date32())
    seconds = values / meaning.per_second
    if program == "Stata":
        seconds %= _DAY
    return pa.array(np.rint(seconds.clip(-9e12, 9e12) * 1e6).astype(np.int64), pa.duration("us"), mask=absent)
