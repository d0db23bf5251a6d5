"""What the free text of a file says: comments above a table, and strings beside an array."""

import re
from collections.abc import Iterator, Sequence

from ...errors import FCIError
from .labels import read_label
from .units import is_stated, length_unit, metres_per_second, seconds_in

_DECLARATION = re.compile(r"\bunits?\b\"?\s*[:=,;\t]+(.*)", re.IGNORECASE)
_MENTION = re.compile(r"(?:\bunits?\b\s*(?:are|is)?|\bin\b)\s*(\S+)|[(\[]([^()\[\]]+)[)\]]", re.IGNORECASE)
_RATIO = re.compile(r"([^\W\d_]+)\s?/\s?([^\W\d_]+)")
_BETWEEN_WORDS = re.compile(r"[\s,;:=\"()\[\]]+")
_BETWEEN_PHRASES = re.compile(r"[,;\t]")
_PUNCTUATION = ' \t.,;:"'
_SI = ("si", "mks")
_POINTS_UP = re.compile(r"positive\W*(is )?up|\bup(wards?)?\W*(is )?positive|\bz\W*(is |points )?up\b", re.IGNORECASE)
_ROWS = r"\b(?:rows?|lines?)"
_COLUMNS = r"\bcol(?:umn)?s?"
_ARE_SOMETHING = r"\s*(?:[:=]| are| is| along)\s*(\w+)"


def _is_known(word: str) -> bool:
    return bool(length_unit(word) or metres_per_second(word) or word.lower() in _SI)


def _declared(text: str) -> list[str]:
    """Return the known units in what follows ``units:``, or else all of it."""
    phrases = [phrase.strip(_PUNCTUATION) for phrase in _BETWEEN_PHRASES.split(text)]
    known: list[str] = []
    for phrase in phrases:
        words = [word for word in _BETWEEN_WORDS.split(phrase) if word != "in"]
        known += [phrase] if _is_known(phrase) else filter(_is_known, words)
    return known or list(filter(is_stated, phrases))


def _units(remarks: Sequence[str]) -> Iterator[str]:
    """Yield the known units that are mentioned, and any others that are declared."""
    for line in remarks:
        declaration = _DECLARATION.search(line)
        if declaration:
            yield from _declared(declaration[1])
        mentions = [(plain or marked).strip(_PUNCTUATION) for plain, marked in _MENTION.findall(line)]
        yield from filter(_is_known, mentions)


def remarked_length(remarks: Sequence[str]) -> str:
    """Return the unit that lines such as ``units: km`` or ``positions in feet`` give, if any. It may be unknown."""
    units = set()
    for word in _units(remarks):
        if length_unit(word) or (word.isalpha() and not _is_known(word)):
            units.add(length_unit(word) or word)
    if len(units) > 1:
        raise FCIError(f"it mentions both {' and '.join(sorted(units))}: give each axis its unit, as in x (m)")
    return "".join(units)


def remarked_speed(remarks: Sequence[str]) -> str:
    """Return the unit of the values, if any. It may be unknown, as a slowness is, or two units together."""
    words = [word for word in _units(remarks) if metres_per_second(word) or not _is_known(word)]
    for line in remarks:
        for ratio in _RATIO.finditer(line):
            is_slowness = seconds_in(ratio[1]) and length_unit(ratio[2])
            if is_slowness or metres_per_second(ratio[0]):
                words.append(ratio[0])
    by_size = {metres_per_second(word): word for word in words}
    return " and ".join(sorted(by_size.values()))


def remarked_coordinates(remarks: Sequence[str]) -> list[str]:
    """Return those that are named, in the order of their first mention."""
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
