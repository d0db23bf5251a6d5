"""The scalars of a PETSc binary file. Where two kinds have the same length, only their values tell them apart."""

from decimal import Decimal

import numpy as np

from ...errors import FCIError

SCALARS = {
    "real": ">f8",
    "complex": ">c16",
    "single_real": ">f4",
    "single_complex": ">c8",
    "quad_real": "V16",
    "quad_complex": "V32",
}
BY_LENGTH = ("real", "complex", "single_real", "quad_complex")  # One of each length.

# Masks for the two 32-bit words of an eight-byte scalar.
_BITS_BEYOND_SINGLE = 0x1FFFFFFF  # Of a double's second word: those that are zero if it was converted from a single.
_LAST_SINGLE_BITS = 0xFFF  # Of a single: those that are zero if it is a short number.
_DOUBLE_FRACTION = 0xFFFFF  # Of the first word, read as part of a double.
_SINGLE_FRACTION = 0x7FFFFF  # Of the first word, read as a single.

# An imaginary part lies within these multiples of the largest real part. Noise has any exponent, and seldom does.
_MIN_IMAGINARY_RATIO = 1e-12
_MAX_IMAGINARY_RATIO = 1e4
_CONVINCING_COUNT = 6  # So many different words of noise are unlikely all to be in that range.

# The first 64 bits of a quadruple-precision number.
_QUAD_FRACTION_BITS = 48
_QUAD_EXPONENT = 0x7FFF
_QUAD_BIAS = 0x3FFF

_WILD_RATIO = 1e30  # Between the two parts of a complex double. Nine in ten words of noise are further out.
_SAMPLE = 2000  # About how many scalars are looked at.
_LAST_DOUBLE_BITS = 0xFF  # A short number has none of these.


def as_complex(raw: np.ndarray, scalars: str) -> np.ndarray:
    """Return the complex doubles that some bytes hold."""
    if scalars == "quad_complex":
        return _from_quads(raw).view(complex)
    if scalars == "quad_real":
        return _from_quads(raw).astype(complex)
    return raw.view(SCALARS[scalars]).astype(complex)


def told_apart(raw: np.ndarray, by_length: str) -> str:
    """Return the kind of scalar in some bytes, given that of `BY_LENGTH` which they fit."""
    if by_length == "real":
        return _eight_byte_scalars(raw)
    if by_length == "complex" and _seem_quads(raw):
        raise FCIError("its values seem to be in quadruple precision: choose with -scalars quad_real or complex")
    return by_length


def _from_quads(raw: np.ndarray) -> np.ndarray:
    first, second = raw.view(">u8").reshape(-1, 2).T
    shift = np.uint64(_QUAD_FRACTION_BITS)
    exponents = (first >> shift).astype(np.int64) & _QUAD_EXPONENT
    fractions = (
        (first << np.uint64(64) - shift).astype(float) + np.ldexp(second.astype(float), -_QUAD_FRACTION_BITS)
    ) / 2.0**64
    signs = np.where(raw.view(">i8")[::2] < 0, -1, 1)
    with np.errstate(over="ignore"):
        return signs * np.ldexp(1 + fractions, exponents - _QUAD_BIAS)


def _seem_quads(raw: np.ndarray) -> bool:
    """As complex doubles, their imaginary parts would be noise. If those are zero, the shorter decimals are meant."""
    words = raw.view(">u8").reshape(-1, 2)
    odd_stride = len(words) // _SAMPLE | 1
    words = np.unique(words[::odd_stride].astype(np.uint64), axis=0)
    sample = words.astype(">u8").view(np.uint8).ravel()
    real, imag = np.abs(sample.view(">f8").reshape(-1, 2).T)
    if imag.any():
        both = (real != 0) & (imag != 0)
        with np.errstate(all="ignore"):
            ratios = imag[both] / real[both]
        tame = np.count_nonzero((ratios > 1 / _WILD_RATIO) & (ratios < _WILD_RATIO))
        return bool(2 * tame < len(ratios))
    if (words[:, 0] & np.uint64(_LAST_DOUBLE_BITS)).any():
        return False
    quads = np.abs(_from_quads(sample))
    return bool(np.isfinite(quads).all() and (quads > 0)[real > 0].all()) and _digits(quads) < _digits(real)


def _digits(values: np.ndarray) -> int:
    return sum(len(Decimal(value).normalize().as_tuple().digits) for value in values.tolist())


def _eight_byte_scalars(raw: np.ndarray) -> str:
    """Tell doubles from single-precision complex numbers by their second words: noise, or numbers like the first."""
    real_parts, imaginary_parts = raw.view(">f4").reshape(-1, 2).T
    first_words, second_words = raw.view(">u4").reshape(-1, 2).T
    if not (second_words & _BITS_BEYOND_SINGLE).any():  # Doubles that hold short numbers, or floats.
        return "real"

    nonzero = (second_words << 1) != 0  # The shift drops the sign.
    ratios = np.abs(imaginary_parts[nonzero].astype(float)) / np.abs(real_parts.astype(float)).max()
    in_range = (ratios > _MIN_IMAGINARY_RATIO) & (ratios < _MAX_IMAGINARY_RATIO)
    if not in_range.all() and real_parts.any():
        return "real"

    distinct = np.unique(second_words[second_words != 0])
    all_short = not (distinct & _LAST_SINGLE_BITS).any()
    if len(distinct) >= _CONVINCING_COUNT or all_short:
        return "single_complex"

    short = first_words[second_words == 0]
    power_of_two_as_double = (short & _DOUBLE_FRACTION) == 0
    power_of_two_as_single = (short & _SINGLE_FRACTION) == 0
    if (power_of_two_as_double & ~power_of_two_as_single).any():
        return "real"
    raise FCIError("its values could be real doubles or complex singles: choose with -scalars real or single_complex")
