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


# The commonest slips first. Each also holds the other way.
_ONE_WAY = (
    Conversion("pounds", "kilograms", Scaling(0.45359237)),
    Conversion("inches", "centimetres", Scaling(2.54)),
    Conversion("Fahrenheit", "Celsius", Scaling(5 / 9, -160 / 9)),
    Conversion("grams", "kilograms", Scaling(0.001)),
    Conversion("metres", "centimetres", Scaling(100)),
    Conversion("per cent", "fractions", Scaling(0.01)),
    Conversion("days", "years", Scaling(1 / 365.25)),
    Conversion("months", "years", Scaling(1 / 12)),
    Conversion("days", "months", Scaling(1 / 30.4375)),
    Conversion("days", "weeks", Scaling(1 / 7)),
    Conversion("hours", "days", Scaling(1 / 24)),
    Conversion("minutes", "hours", Scaling(1 / 60)),
    Conversion("millimetres", "centimetres", Scaling(0.1)),
    Conversion("inches", "metres", Scaling(0.0254)),
    Conversion("ounces", "grams", Scaling(28.349523125)),
    Conversion("pounds", "grams", Scaling(453.59237)),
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
    """Return those that bring nearly all values within `ends`, and nearer its middle. The likeliest is first."""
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
    return sorted(found, key=found.__getitem__) if target else list(found)


def _share_within(values: Floats, ends: tuple[float, float]) -> float:
    return float(np.mean((values >= ends[0]) & (values <= ends[1])))


def _off_centre(values: Floats, ends: tuple[float, float]) -> float:
    """A range of positive numbers has its middle on the scale of logarithms."""
    median, (low, high) = float(np.quantile(values, 0.5, method="lower")), ends
    if low <= 0:
        return abs(median - (low + high) / 2)
    return abs(log(median) - (log(low) + log(high)) / 2) if median > 0 else inf
