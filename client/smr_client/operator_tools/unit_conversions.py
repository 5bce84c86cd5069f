"""Common conversions between units, and which of them would bring a column into a study's range."""

import re
from dataclasses import dataclass
from math import inf, log

import numpy as np

from smr_client.reading.scaling import Scaling
from smr_common.arrays import Floats

_NEARLY_ALL = 0.98
_MANY_OUTSIDE = 0.1  # With fewer, and no unit to go by, a long tail is the likelier cause.


@dataclass(frozen=True)
class Conversion:
    source: str
    target: str
    scaling: Scaling


# Each also holds the other way.
_ONE_WAY = (
    Conversion("pounds", "kilograms", Scaling(0.45359237)),
    Conversion("kilograms", "grams", Scaling(1000)),
    Conversion("ounces", "grams", Scaling(28.349523125)),
    Conversion("pounds", "grams", Scaling(453.59237)),
    Conversion("inches", "centimetres", Scaling(2.54)),
    Conversion("inches", "metres", Scaling(0.0254)),
    Conversion("metres", "centimetres", Scaling(100)),
    Conversion("centimetres", "millimetres", Scaling(10)),
    Conversion("Celsius", "Fahrenheit", Scaling(1.8, 32)),
    Conversion("years", "days", Scaling(365.25)),
    Conversion("years", "months", Scaling(12)),
    Conversion("months", "days", Scaling(30.4375)),
    Conversion("weeks", "days", Scaling(7)),
    Conversion("days", "hours", Scaling(24)),
    Conversion("hours", "minutes", Scaling(60)),
    Conversion("fractions", "per cent", Scaling(100)),
)
_CONVERSIONS = (*_ONE_WAY, *(Conversion(c.target, c.source, c.scaling.inverse()) for c in _ONE_WAY))
_SPELLINGS = {
    "pounds": "lbs?|pounds?",
    "kilograms": "kgs?|kilos?|kilogram(me)?s?",
    "grams": "g|gram(me)?s?",
    "ounces": "oz|ounces?",
    "inches": "in|inch(es)?",
    "metres": "m|met(re|er)s?",
    "centimetres": "cm|centimet(re|er)s?",
    "millimetres": "mm|millimet(re|er)s?",
    "Celsius": "(°|deg(rees?)?)?(c|celsius|centigrade)",
    "Fahrenheit": "(°|deg(rees?)?)?(f|fahrenheit)",
    "years": "y|yrs?|years?",
    "months": "mo|months?",
    "weeks": "wks?|weeks?",
    "days": "d|days?",
    "hours": "h|hrs?|hours?",
    "minutes": "mins?|minutes?",
    "fractions": "(fraction|proportion|share)s?",
    "per cent": "%|percent(age)?",
}


def likely_conversions(values: Floats, ends: tuple[float, float], measured_in: str) -> list[Conversion]:
    """Return those that bring nearly all values within `ends`, and their median nearer the middle, best first."""
    spelt = "".join(measured_in.casefold().split())
    target = next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, spelt)), None)
    outside = 1 - _share_within(values, ends)
    if target is None and (spelt or outside < _MANY_OUTSIDE):
        return []
    before, found = _off_centre(values, ends), dict[Conversion, float]()
    for conversion in (each for each in _CONVERSIONS if target in (None, each.target)):
        converted = conversion.scaling.apply(values)
        fits = _share_within(converted, ends) >= max(_NEARLY_ALL, 1 - outside / 5)
        if fits and ((after := _off_centre(converted, ends)) < before or outside > 0.5):
            found[conversion] = after
    return sorted(found, key=found.__getitem__)


def _share_within(values: Floats, ends: tuple[float, float]) -> float:
    return float(np.mean((values >= ends[0]) & (values <= ends[1])))


def _off_centre(values: Floats, ends: tuple[float, float]) -> float:
    """A range of positive numbers has its middle on the scale of logarithms."""
    median, (low, high) = float(np.quantile(values, 0.5, method="lower")), ends
    if low <= 0:
        return abs(median - (low + high) / 2)
    return abs(log(median) - (log(low) + log(high)) / 2) if median > 0 else inf
