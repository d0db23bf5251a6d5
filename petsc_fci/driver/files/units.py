"""Units of length and of speed, as files spell them."""

import re

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "um": 1e-6, "ft": 0.3048, "kft": 304.8, "inch": 0.0254}

_METRE = "met(er|re)s?"
_LENGTHS = {
    "m": f"m|{_METRE}",
    "km": f"km|kilo{_METRE}",
    "cm": f"cm|centi{_METRE}",
    "mm": f"mm|milli{_METRE}",
    "um": f"[uµμ]m|microns?|micro{_METRE}",
    "ft": "ft|feet|foot",
    "kft": "kft|kilofeet|kilofoot",
    "inch": "in|inch(es)?",
}
_SECOND = "s|secs?|seconds?"
_SECONDS = {_SECOND: 1.0, f"(m|milli)({_SECOND})": 1e-3, f"([uµμ]|micro)({_SECOND})": 1e-6}
_SPEED_FORMS = (
    re.compile(r"(\w+?)\s*(?:/|[ _]per[ _]|_)\s*(\w+)"),
    re.compile(r"(\w+?)[ .*·]*((?:[muµμ](?<=[ .*·].))?s|sec|second)\s*(?:\^|\*\*)?[({]?-1[)}]?"),
)
_SPEED_ABBREVIATIONS = {"mps": "m/s", "kmps": "km/s", "kms": "km/s", "fps": "ft/s", "ftps": "ft/s", "fts": "ft/s"}
_PLACEHOLDERS = ("", "-", "none", "unknown", "n/a")


def is_stated(text: str) -> bool:
    return text.strip().lower() not in _PLACEHOLDERS


def length_unit(text: str) -> str | None:
    """Return the key in `METRES` that a word stands for."""
    word = text.strip().lower()
    return next((unit for unit, names in _LENGTHS.items() if re.fullmatch(names, word)), None)


def seconds_in(text: str) -> float | None:
    """Return the size of a unit of time."""
    word = text.strip().lower()
    return next((size for names, size in _SECONDS.items() if re.fullmatch(names, word)), None)


def metres_per_second(text: str) -> float | None:
    """Return the size of a unit of speed, such as ``km/s``, ``feet per second`` or ``m s-1``."""
    words = text.strip().lower()
    for form in _SPEED_FORMS:
        match = form.fullmatch(_SPEED_ABBREVIATIONS.get(words, words))
        length = match and length_unit(match[1])
        time = match and seconds_in(match[2])
        if length and time:
            return METRES[length] / time
    return None
