"""What the name of a column or of an axis says. Models and points are both read by this one rule.

A label is understood whole or not at all. It is for the caller to refuse one that is not, if it matters.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .units import length_unit, metres_per_second, seconds_in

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
