"""Physical units, with ħ = 1: an energy, a wavenumber and an angular frequency are one thing.

The radian counts as a dimension here. That is what tells `GHz` (cycles), `rad/ns` and the
ambiguous `1/ns` apart, so that a factor of 2π is never guessed.
"""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from dataclasses import dataclass

from jaxflow.errors import InputError, suggest, under
from jaxflow.inputs import as_number

_MAX_LENGTH = 100
_PREFIXES = {
    "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2,
    "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18, "z": -21, "y": -24, "d": -1,
}  # fmt: skip
_LONG_PREFIXES = {
    "": "", "atto": "a", "femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m",
    "centi": "c", "kilo": "k", "mega": "M", "giga": "G", "tera": "T",
}  # fmt: skip
_LONG_NAMES = {
    "second": "s", "sec": "s", "meter": "m", "metre": "m", "ampere": "A", "radian": "rad",
    "hertz": "Hz", "joule": "J", "watt": "W", "volt": "V", "tesla": "T", "gauss": "G",
    "coulomb": "C", "electronvolt": "eV", "debye": "D", "hartree": "Eh", "bohr": "a0",
    "degree": "deg", "angstrom": "Å", "kelvin": "K", "dalton": "Da",
}  # fmt: skip
_IN_ANY_CASE = ("deg", "rad")
_QUANTITY = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
_TOKEN = re.compile(r"a_?0|[^\W\d]+|[+-]?\d+(?:\.\d+)?|\S")
_SIGNS = str.maketrans({"−": "-", "·": "*", "⋅": "*", "×": "*", "{": "(", "}": ")"})
_PER_SECOND = r"(?<![^\W\d_])([kMGT]?)(?:Hz|Sa?/s|SPS|sps|Sps)\s*$"
_INVERSE_TIMES = {"": "1/s", "k": "1/ms", "M": "1/us", "G": "1/ns", "T": "1/ps"}


@dataclass(frozen=True)
class _Unit:
    """`scale` × 10^`decade` in SI. The decade is apart so that prefixes convert exactly."""

    scale: float = 1.0
    decade: float = 0
    powers: tuple[float, ...] = (0, 0, 0, 0, 0)  # of kg, m, s, A, rad

    def __mul__(self, other: _Unit) -> _Unit:
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return _Unit(self.scale * other.scale, self.decade + other.decade, powers)

    def __truediv__(self, other: _Unit) -> _Unit:
        powers = tuple(a - b for a, b in zip(self.powers, other.powers, strict=True))
        return _Unit(self.scale / other.scale, self.decade - other.decade, powers)

    def __pow__(self, power: float) -> _Unit:
        return _Unit(self.scale**power, self.decade * power, tuple(power * p for p in self.powers))


def convert(quantity: str, unit: str) -> float:
    """The number of `unit`s in a quantity: `convert("12578.95 cm^-1", "rad/fs")`.

    Hz counts cycles, so `convert("1 GHz", "rad/ns")` is 2π.

    Examples:
        >>> print(f"{jf.convert('1 GHz', 'rad/ns'):.6f}")
        6.283185
    """
    number, given = split(quantity)
    if not math.isfinite(value := number * factor(given, unit)):
        raise InputError(f"{quantity!r} is too large in {unit!r}. Check the number and the unit.")
    return value


def split(quantity: str) -> tuple[float, str]:
    """The number and the unit of a quantity such as "250 fs". The unit of a bare number is ""."""
    match = isinstance(quantity, str) and _QUANTITY.fullmatch(quantity.strip().replace("−", "-"))
    if not match or not math.isfinite(number := float(match[1])):
        raise InputError(f"{quantity!r} is not a quantity. Write a number and a unit: '250 fs'.")
    unit = "1" + match[2] if match[2].startswith("/") else match[2]
    if re.match(r"[,.\d]", unit) and not re.match(r"1\s*/", unit):
        raise InputError(f"{quantity!r}: write the number with a decimal point and no grouping.")
    _parse(unit)
    return number, unit


def factor(unit: str, to: str) -> float:
    """What a number in `unit` is multiplied by to give it in `to`. "" is a pure number."""
    source, target = _parse(unit), _parse(to)
    try:
        ratio = _with_hbar_one(source / target)
        size = ratio.scale * 10.0**ratio.decade
    except (OverflowError, ZeroDivisionError):
        ratio, size = _Unit(), math.inf
    *others, angle = (abs(power) > 1e-9 for power in ratio.powers)
    refusal = f"Cannot convert {_shown(unit)} to {_shown(to)}"
    if any(others):
        raise InputError(f"{refusal}: they measure different things. Check the unit.")
    if angle:
        raise InputError(
            f"{refusal}: it could count cycles or radians. Write a frequency as 'GHz' (cycles: 2π "
            "is applied) or 'rad/ns', an angle as 'rad', and a decay rate as '1/ns'."
        )
    if not 0 < size < math.inf:
        raise InputError(f"{refusal}: the factor is out of range. Check the powers.")
    return size


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that `factor` understands."""
    try:
        _parse(text)
    except InputError:
        return False
    return bool(text.strip())


def measures(unit: str | None, like: str) -> bool:
    """Whether `unit` is stated, and converts to `like`."""
    try:
        return bool(unit and factor(unit, like))
    except InputError:
        return False


def in_unit(value: float | str, unit: str | None, key: str) -> float:
    """A number, which is in `unit` already, or a quantity such as "10 kHz"."""
    if not isinstance(value, str):
        return value
    with under(key):
        number, stated = split(value)
        if stated and not unit:
            raise InputError(f"the problem has no unit to convert {stated} to. Give a bare number.")
        return number * factor(stated, unit) if stated and unit else number


def rate_factor(unit: str, time_unit: str) -> float:
    """From a decay rate ("1/us"), or a linewidth as an energy ("meV"), to 1/`time_unit`."""
    if re.search("Hz|(?i:hertz)", unit):
        # Papers write both γ = 10 kHz and γ/2π = 10 kHz.
        raise InputError(
            f"A decay rate in {unit!r} may or may not include 2π. Write it as an inverse time, "
            "such as '1/us'."
        )
    try:
        return factor(unit, f"rad/({time_unit})")
    except InputError:
        return factor(unit, f"1/({time_unit})")


def jump_factor(unit: str, time_unit: str) -> float:
    """From a Lindblad operator, the root of a rate ("1/sqrt(us)"), to 1/√`time_unit`."""
    _parse(unit)
    try:
        return math.sqrt(rate_factor(f"({unit})^2", time_unit))
    except InputError:
        raise InputError(
            f"A Lindblad operator cannot be in {_shown(unit)}: it carries the square root of a "
            "rate. Write its unit as '1/sqrt(us)', with the time unit of your choice."
        ) from None


def _shown(unit: str) -> str:
    return repr(unit) if unit.strip() else "a pure number"


def _with_hbar_one(ratio: _Unit) -> _Unit:
    """Trade mass for ħ, then length for 2πc. What powers remain are a true mismatch."""
    from scipy import constants

    ratio /= _Unit(constants.hbar, 0, (1, 2, -1, 0, -1)) ** ratio.powers[0]
    return ratio / _Unit(math.tau * constants.c, 0, (0, 1, -1, 0, 1)) ** ratio.powers[1]


@functools.cache
def _symbols() -> dict[str, _Unit]:
    from scipy import constants

    kg, m, s, ampere, rad = (_Unit(powers=tuple(i == j for j in range(5))) for i in range(5))
    joule, coulomb = kg * m**2 / s**2, ampere * s
    volt = joule / coulomb
    tesla = volt * s / m**2
    prefixed = {
        "s": s, "m": m, "A": ampere, "rad": rad, "Hz": _Unit(math.tau) * rad / s,
        "J": joule, "eV": _Unit(constants.e) * joule, "W": joule / s, "C": coulomb, "V": volt,
        "T": tesla, "G": _Unit(decade=-4) * tesla, "D": _Unit(1 / constants.c, -21) * coulomb * m,
        "K": _Unit(constants.k) * joule, "cal": _Unit(constants.calorie) * joule,
    }  # fmt: skip
    table = {
        prefix + name: _Unit(decade=decade) * unit
        for prefix, decade in {**_PREFIXES, "": 0}.items()
        for name, unit in prefixed.items()
    }
    for names, quantity, unit in [
        ("au_time", "time", s),
        ("au_energy Eh E_h Ha", "energy", joule),
        ("au_length a0 a_0", "length", m),
        ("au_mass", "mass", kg),
        ("au_charge e", "charge", coulomb),
        ("au_field", "electric field", volt / m),
        ("au_dipole", "electric dipole mom.", coulomb * m),
    ]:
        size = _Unit(constants.value(f"atomic unit of {quantity}"))
        table |= dict.fromkeys(names.split(), size * unit)
    table |= {"kg": kg, "mol": _Unit(constants.Avogadro)}
    table |= dict.fromkeys(["amu", "Da"], _Unit(constants.atomic_mass) * kg)
    return table | {"deg": _Unit(constants.degree) * rad, "Å": _Unit(decade=-10) * m}


def _named(name: str) -> _Unit:
    symbols = _symbols()
    if name in symbols:
        return symbols[name]
    if name.lower() in _IN_ANY_CASE:
        return symbols[name.lower()]
    for word, symbol in _LONG_NAMES.items():
        match = re.fullmatch(f"(.*){word}s?", name.lower())
        if match and (short := _LONG_PREFIXES.get(match[1], "?") + symbol) in symbols:
            return symbols[short]
    # No other case is repaired: mHz and MHz are both units.
    alike = " or ".join(repr(symbol) for symbol in symbols if symbol.lower() == name.lower())
    common = ["fs", "ns", "eV", "cm^-1", "GHz", "rad/ns", "hartree", "debye", "V/m", "au_time"]
    common += ["um", "angstrom", "amu"]
    cure = f"Did you mean {alike}?" if alike else suggest(name, common)
    raise InputError(f"{name!r} is not a known unit. {cure}")


def _parse(text: str) -> _Unit:
    if not isinstance(text, str) or len(text) > _MAX_LENGTH:
        raise InputError(f"{str(text)[:40]!r} is not a unit. Write one such as 'fs' or 'V/m'.")
    if text.strip() == "Grad":  # It would be 10⁹ rad, as in Grad/s.
        raise InputError("'Grad' could be degrees or gradians. Write 'deg'.")
    if re.search(r"\b(a\.\s?u|au)\b", text):
        raise InputError(
            f"{text!r} does not say which atomic unit. Write au_time, au_energy, au_field, "
            "au_dipole, au_length or au_mass."
        )
    # NFKC turns superscripts into digits, and the micro sign into mu.
    tokens = _TOKEN.findall(
        unicodedata.normalize("NFKC", text).translate(_SIGNS).replace("**", "^")
    )
    stack = ["", *reversed(tokens)]
    try:
        unit = _product(stack) if tokens else _Unit()
        _expect(stack, "")
    except InputError:
        raise
    except (ValueError, IndexError, ArithmeticError):
        raise InputError(
            f"Cannot read the unit {text!r}. Join units with *, / and ^, as in '(V/m)^2*fs'."
        ) from None
    return unit


def _expect(stack: list[str], token: str) -> None:
    if stack.pop() != token:
        raise ValueError(token)


def _product(stack: list[str]) -> _Unit:
    unit, divided = _power(stack), False
    while stack[-1] not in ("", ")"):
        # A space multiplies, but not after a slash: "V/m s" is read both ways.
        if divided and stack[-1] not in ("*", "/"):
            raise ValueError(stack[-1])
        divided = stack[-1] == "/"
        if stack[-1] in ("*", "/"):
            stack.pop()
        unit = unit / _power(stack) if divided else unit * _power(stack)
    return unit


def _power(stack: list[str]) -> _Unit:
    if stack[-1] == "1":
        stack.pop()
        return _Unit()
    unit = _atom(stack)
    if stack[-1] == "^":
        stack.pop()
    elif not stack[-1][-1:].isdigit():  # the caret is optional, as in cm-1
        return unit
    return unit ** _exponent(stack)


def _atom(stack: list[str]) -> _Unit:
    token = stack.pop()
    if token in ("sqrt", "√"):
        return _atom(stack) ** 0.5
    if token == "(":
        unit = _product(stack)
        _expect(stack, ")")
        return unit
    if not token[:1].isalpha():
        raise ValueError(token)
    return _named(token)


def _exponent(stack: list[str]) -> float:
    if bracketed := stack[-1] == "(":
        stack.pop()
    power = float(stack.pop())
    if bracketed:
        if stack[-1] == "/":
            stack.pop()
            power /= float(stack.pop())
        _expect(stack, ")")
    if not abs(power) <= 12:
        raise ValueError(power)
    return power


def as_rate(rate: float | str, time_unit: str | None, key: str) -> float:
    """Samples in each unit of time. A rate counts them, so here Hz is 1/s, with no 2π."""
    if isinstance(rate, str):
        rate = in_unit(with_inverse_time(rate), time_unit and f"1/({time_unit})", key)
    return as_number(rate, key, above=1e-300)


def with_inverse_time(rate: str) -> str:
    """Such as "2.4 1/ns" for "2.4 GS/s"."""
    return re.sub(_PER_SECOND, lambda found: f" {_INVERSE_TIMES[found[1]]}", rate)
