"""Text in any usual encoding, and the numbers in it."""

import codecs
import re
import unicodedata

_BYTE_ORDER_MARKS = (  # UTF-32's come first, since one of them starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In UTF-16 every other byte of ASCII text is zero, which shows it even without a mark.
_UTF16_SAMPLE_BYTES = 200
_UTF16_ZERO_SHARE = 0.9

_TEXT_SAMPLE_BYTES = 4000
_MAX_UNPRINTABLE_SHARE = 0.1  # A title in an 8-bit code page has a few characters that do not decode.

_BYTE_ORDER_MARK = "\ufeff"
_MINUS_SIGN = "\u2212"
_UNDECODABLE = "\ufffd"
_END_PADDING = "\x1a\0"

_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '](?=\d{3}\b)")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_FORTRAN_COMPLEX = re.compile(r"\(([^,()]+),([^,()]+)\)")
_IMAGINARY_UNIT = re.compile(r"\*?(im|[ijI])(?=\)?$)")


def _encoding(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    sample = data[:_UTF16_SAMPLE_BYTES]
    characters = len(sample) // 2
    zeros = max(sample[0::2].count(0), sample[1::2].count(0))
    if characters and zeros > _UTF16_ZERO_SHARE * characters:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(data: bytes) -> str:
    """Return text in whatever encoding it marks. Digits are the same in every 8-bit code page."""
    text = data.decode(_encoding(data), errors="replace")
    text = text.replace(_BYTE_ORDER_MARK, "").replace(_MINUS_SIGN, "-").rstrip(_END_PADDING)
    text = re.sub(r"\r\n?", "\n", text)
    return text if text.isascii() else unicodedata.normalize("NFKC", text)


def _is_unprintable(character: str) -> bool:
    return character == _UNDECODABLE or not (character.isprintable() or character.isspace())


def is_text(head: bytes) -> bool:
    text = decode(head[:_TEXT_SAMPLE_BYTES])
    unprintable = list(filter(_is_unprintable, text))
    return len(unprintable) <= _MAX_UNPRINTABLE_SHARE * len(text)


def parse_number(cell: str) -> float:
    """Read a number with a decimal point or comma, spaces between its thousands, or Fortran's exponent."""
    cell = cell.replace("_", "?")  # Python alone would take 1_000 for a number.
    try:
        return float(cell)
    except ValueError:
        pass
    cell = _SPACE_BETWEEN_THOUSANDS.sub("", cell)
    cell = cell.replace(",", ".")
    return float(_FORTRAN_EXPONENT.sub("e", cell))


def is_number(cell: str) -> bool:
    try:
        parse_number(cell)
    except ValueError:
        return False
    return True


def parse_complex(cell: str) -> complex:
    """Read a number as NumPy, MATLAB, Octave, Julia or Fortran write it, with a decimal point or comma."""
    pair = _FORTRAN_COMPLEX.fullmatch(cell)
    if pair and not pair[2].endswith(("i", "j")):
        return complex(parse_number(pair[1]), parse_number(pair[2]))
    cell = cell.replace(",", ".").replace("+-", "-").replace("_", "?")
    return complex(_IMAGINARY_UNIT.sub("j", cell))
