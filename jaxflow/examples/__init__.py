"""The built-in problems, as commented problem files. `jaxflow.load_problem` takes their names."""

import math
from importlib import resources
from string import Template

from jaxflow.errors import InputError, suggest

__all__ = ["FIELDS", "NAMES", "text"]

FIELDS = {
    "First steps": ("two-level", "robust-gate", "decay"),
    "The paper's Bell state": ("bell", "bell-100", "bell-400", "bell-smooth", "bell-units"),
    "Superconducting circuits": (
        "transmon-x",
        "transmon-x-limited",
        "transmon-drag",
        "flux-noise",
        "cnot",
        "coupler-cz",
        "cavity",
    ),
    "Cold atoms and ions": ("rydberg-cz", "atom-chain", "tweezer", "condensate", "molmer-sorensen"),
    "Molecules and short laser pulses": ("rubidium", "orientation", "warm-orientation", "morse"),
    "Magnetic resonance": ("broadband",),
}
NAMES = tuple(name for names in FIELDS.values() for name in names)

# In atomic units (CODATA 2022). Written out, since importing SciPy would slow every run.
_FEMTOSECOND = 41.341373335170154
_DIPOLE = 4.234161561920913

# For each Bell problem: τ in fs, J of the guess, and what the solver finds.
_BELL = {
    "bell": (250, "0.7223481782", "1 - J falls below 1e-10 within 10 steps"),
    "bell-100": (100, "0.4097690312", "1 - J falls below 1e-3"),
    "bell-400": (400, "0.9187120830", "1 - J falls below 1e-10 within 10 steps"),
    "bell-smooth": (
        250,
        "0.717916512",
        "1 - J falls below 1e-9 for the cubic spline, in continuous time",
    ),
}


def text(name: str) -> str:
    """The problem file of a built-in problem. Its first line says what it is."""
    if name not in NAMES:
        raise InputError(f"{name}: there is no such example. {suggest(name, NAMES)}")
    if name not in _BELL:
        return _read(f"{name}.toml")
    femtoseconds, start, result = _BELL[name]
    is_smooth = name == "bell-smooth"
    tau = femtoseconds * _FEMTOSECOND
    return Template(_read("bell.toml.in")).substitute(
        femtoseconds=femtoseconds,
        remark="as a smooth field" if is_smooth else "in atomic units",
        interpolation='\ninterpolation = "cubic"' if is_smooth else "",
        start=start,
        result=result,
        tau=tau,
        end=4 * tau,
        dipole=_DIPOLE,
        amplitude=math.sqrt(math.pi / 2) / (_DIPOLE * tau),
    )


def _read(file: str) -> str:
    return resources.files(__name__).joinpath(file).read_text(encoding="utf-8")
