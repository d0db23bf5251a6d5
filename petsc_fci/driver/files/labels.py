"""What the words in a file mean: units, the names of columns and axes, and free text. All readers share these rules.

A label is understood whole or not at all. It is for the caller to refuse one that is not, if it matters.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...errors import FCIError

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "um": 1e-6, "ft": 0.3048, "kft": 304.8, "inch": 0.0254}
IMPERIAL = {"ft", "kft", "inch"}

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

HORIZONTAL = ("y", "x")
VERTICAL = ("depth", "elevation", "time")

_COORDINATES = {
    "depth": "z|depth|vertical",
    "y": "y|northing|crossline|xline",
    "x": "x|offset|distance|range|easting|inline|iline|horizontal|lateral",
    "elevation": "elev|elevation|height|alt|altitude",
    "time": "time|twt",
    "angle": "lat|latitude|lon|long|longitude|azimuth|theta|phi",
}
# Words that say whose coordinate it is, and leave its meaning alone.
_OWNERS = (
    "s|g|r|src|source|shot|tx|rec|rcv|recv|receiver|rx|geophone|hydrophone|mic|microphone|sensor|probe|transducer"
    "|station|cdp|point|pos|position|loc|location|coord|coords|coordinate|axis|projection"
)
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W\d_]+")
_MARKED_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$|(?:\s+in\s+|\s+/\s*|,\s*)(\S.*)$")
_JOINT = re.compile(r"[\s_./-]+")
_NUMBERED = re.compile(r"([^\W\d]*[ .]?)\d+")

_DECLARATION = re.compile(r"\bunits?\b\"?\s*[:=,;\t]+(.*)", re.IGNORECASE)
_MENTION = re.compile(r"(?:\bunits?\b\s*(?:are|is)?|\bin\b)\s*(\S+)|[(\[]([^()\[\]]+)[)\]]", re.IGNORECASE)
_RATIO = re.compile(r"([^\W\d_]+)\s?/\s?([^\W\d_]+)")
_BETWEEN_WORDS = re.compile(r"[\s,;:=\"()\[\]]+")
_PUNCTUATION = ' \t.,;:"'
_SI = ("si", "mks")
_POINTS_UP = re.compile(r"positive\W*(is )?up|\bup(wards?)?\W*(is )?positive|\bz\W*(is |points )?up\b", re.IGNORECASE)
_ROWS = r"\b(?:rows?|lines?)"
_COLUMNS = r"\bcol(?:umn)?s?"
_ARE_SOMETHING = r"\s*(?:[:=]| are| is| along)\s*(\w+)"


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


class Label(NamedTuple):
    """The ``coordinate`` that is named, if any, and the ``unit`` as it is spelt."""

    coordinate: str
    unit: str
    stem: str  # The label without its unit.


def _split_unit(text: str) -> tuple[str, str]:
    marked = _MARKED_UNIT.search(text)
    if marked:
        return text[: marked.start()].strip(), (marked[1] or marked[2] or "").strip()
    for joint in _JOINT.finditer(text):
        rest = text[joint.end() :].rstrip("._")
        if metres_per_second(rest.replace(".", "/")):  # R has made a name of "v (ft/s)".
            rest = rest.replace(".", "/")
        if length_unit(rest) or metres_per_second(rest) or (seconds_in(rest) and rest.lower() != "s"):
            return text[: joint.start()], rest
    return text, ""


def read_label(text: str) -> Label:
    """Read one such as ``sx``, ``X Coordinate (km)``, ``rec_depth_ft`` or ``vp ft/s``."""
    stem, unit = _split_unit(text.strip())
    words = _WORD.findall(_CAMEL_CASE_JOINT.sub(" ", stem).lower())
    if len(words) > 1 and not unit and words[-1] != "in" and length_unit(words[-1]):
        unit = words.pop()
    for coordinate, names in _COORDINATES.items():
        if re.fullmatch(f"({_OWNERS}){{0,2}}({names})({_OWNERS}){{0,2}}", "".join(words)):
            return Label(coordinate, unit, stem)
    return Label("", unit, stem)


def only_count(titles: Sequence[str]) -> bool:
    """Return whether titles are one word with a number each, such as ``V1, V2``, which programs make up."""
    matches = [_NUMBERED.fullmatch(title) for title in titles if title]
    return len(matches) > 1 and all(matches) and len({match[1] for match in matches if match}) == 1


def is_unit(text: str) -> bool:
    """Return whether a word, in brackets or not, is a known unit of length or of speed."""
    word = text.strip("()[] ")
    return bool(length_unit(word) or metres_per_second(word))


def _units(remarks: Sequence[str]) -> Iterator[str]:
    """Yield the known units that are mentioned, and any others that are declared."""
    for line in remarks:
        mentions = [plain or marked for plain, marked in _MENTION.findall(line)]
        for declared in _DECLARATION.findall(line):
            words = [declared.strip(_PUNCTUATION), *_BETWEEN_WORDS.split(declared)]
            mentions += words
            if is_stated(words[0]) and not any(is_unit(word) or word.lower() in _SI for word in words):
                yield words[0]
        yield from filter(is_unit, (word.strip(_PUNCTUATION) for word in mentions if word != "in"))


def remarked_length(remarks: Sequence[str]) -> str:
    """Return the unit that lines such as ``units: km`` or ``positions in feet`` give, if any. It may be unknown."""
    units = {length_unit(word) or word for word in _units(remarks) if word.isalpha() and not metres_per_second(word)}
    if len(units) > 1:
        raise FCIError(f"it mentions both {' and '.join(sorted(units))}: give each axis its unit, as in x (m)")
    return "".join(units)


def remarked_speed(remarks: Sequence[str]) -> str:
    """Return the unit of the values, if any. It may be unknown, as a slowness is, or two units together."""
    words = [word for word in _units(remarks) if not length_unit(word)]
    for line in remarks:
        for ratio in _RATIO.finditer(line):
            is_slowness = seconds_in(ratio[1]) and length_unit(ratio[2])
            if is_slowness or metres_per_second(ratio[0]):
                words.append(ratio[0])
    by_size = {metres_per_second(word): word for word in words}
    return " and ".join(sorted(by_size.values()))


def remarked_coordinates(remarks: Sequence[str]) -> list[str]:
    """Return the axes that are named, in the order of their first mention."""
    words = _BETWEEN_WORDS.split(" ".join(remarks))
    coordinates = [read_label(word).coordinate for word in words]
    return list(dict.fromkeys(filter(None, coordinates)))


def remarked_axes(remarks: Sequence[str]) -> list[str]:
    """Return what the rows and the columns of a grid are said to be, as in ``rows: x, columns: depth``."""
    names = []
    for subject in (_ROWS, _COLUMNS):
        said = re.findall(subject + _ARE_SOMETHING, "\n".join(remarks), re.IGNORECASE)
        names.append(next((name for name in said if read_label(name).coordinate), ""))
    return names


def refuse_upward(remarks: Sequence[str]) -> None:
    for line in remarks:
        if _POINTS_UP.search(line):
            raise FCIError(f"it says {line.strip()!r}: give depth, which points down")
