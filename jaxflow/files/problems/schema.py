"""The tables and keys of a problem file.

Each model checks one table. A value that has several forms, such as a quantity, a matrix or a
guess, is `Any` here and is judged where it is built: pydantic reports a failed union as one error
for each form, none of which is the cure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxflow.errors import InputError, suggest

FORMAT = 1


class Table(BaseModel):
    # Deferred, so that a file pays only for the tables that it has.
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class Document(Table):
    format: int = FORMAT
    subsystems: dict[str, Any] = {}
    system: dict[str, Any] | None = None
    wavepacket: dict[str, Any] | None = None
    time: dict[str, Any]
    controls: list[Any]
    variables: dict[str, Any] = {}
    shaper: dict[str, Any] | None = None
    objective: Any
    constraints: list[Any] = []
    ensemble: list[Any] = []
    worst_case: bool = False
    noise: list[Any] = []
    solver: dict[str, Any] = {}


class Oscillator(Table):
    levels: int


class Spin(Table):
    spin: float = 0.5


class Rotor(Table):
    j_max: int
    m: int = 0


class System(Table):
    drift: Any
    time_dependent: list[Any] = []
    jumps: list[Any] = []
    lossy: bool = False
    dims: list[int] | None = None


class Term(Table):
    operator: Any
    coefficient: Any


class Wavepacket(Table):
    unit: str | None = None
    x: dict[str, Any]
    y: dict[str, Any] | None = None
    z: dict[str, Any] | None = None
    mass: Any = None
    nonlinearity: Any = 0
    potential: list[Any]


class Axis(Table):
    start: Any
    stop: Any
    points: int


class Potential(Table):
    along: Any = None
    times: str | None = None
    moved: Any = None


class Harmonic(Potential):
    frequency: Any
    center: Any = 0


class Profile(Potential):
    amplitude: Any = None
    width: Any


class CentredProfile(Profile):
    center: Any = 0


class PolynomialProfile(CentredProfile):
    width: Any = None
    coefficients: list[float]


class PotentialTable(Potential):
    positions: list[float] | None = None
    values: list[float] | None = None
    unit: str | None = None
    position_unit: str | None = None
    file: str | None = None
    columns: list[Any] | None = None
    decimal: str | None = None
    encoding: str | None = None
    entry: str | None = None


class Eigenstate(Table):
    eigenstate: int
    at: dict[str, Any] = {}
    odd: str | None = None


class GaussianState(Table):
    gaussian: dict[str, Any]


class Packet(Table):
    center: Any = 0
    width: Any
    wavenumber: Any = 0


class Time(Table):
    unit: str | None = None
    start: Any = None
    stop: Any = None
    slots: Any = None
    nodes: Any = None
    edges: list[Any] | None = None
    samples: Any = None
    rate: Any = None
    interpolation: str | None = None
    substeps: Any = None
    tail: Any = 0


class Control(Table):
    name: str | None = None
    unit: str | None = None
    operator: Any = None
    squared: Any = None
    cos: Any = None
    sin: Any = None
    time_constant: Any = None
    response: Any = None
    function: Any = None
    guess: Any
    envelope: Any = 1
    bounds: list[Any] | None = None


class Response(Table):
    times: list[Any]
    values: list[float]


class ResponseFile(Table):
    file: str
    columns: Any = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    entry: str | None = None


class Polynomial(Table):
    coefficients: list[float]


class Saturation(Table):
    limit: Any


class Squid(Table):
    bias: float = 0
    asymmetry: float = 0


class Variable(Table):
    guess: Any
    bounds: list[Any] = [-math.inf, math.inf]


class Shaper(Table):
    band: list[Any]
    pixels: int = 128
    amplitude: bool = False
    carrier: Any = None
    mask: str | None = None


class Member(Table):
    control_scale: Any = 1
    drift: Any = None
    offsets: list[Any] = []
    weight: float = 1
    control_offset: Any = None
    subsystems: dict[str, dict[str, Any]] = {}
    system: dict[str, Any] = {}
    wavepacket: dict[str, Any] = {}
    controls: list[dict[str, Any]] = []
    objective: Any = None


class Noise(Table):
    name: str | None = None
    operator: Any = None
    control: Any = None
    control_scale: bool = False
    spectrum: Any
    band: list[Any] | None = None


class White(Table):
    density: Any


class PowerLaw(White):
    at: Any
    exponent: float = 1


class Lorentzian(Table):
    rms: Any
    width: Any
    center: Any = 0


class SpectrumUnits(Table):
    unit: str | None = None
    frequency_unit: str | None = None


class SpectrumTable(SpectrumUnits):
    frequencies: list[float]
    values: list[float]


class SpectrumFile(SpectrumUnits):
    file: str
    columns: list[Any] | None = None
    decimal: str | None = None
    encoding: str | None = None
    entry: str | None = None


class Thermal(Table):
    thermal: dict[str, float]


class Range(Table):
    start: Any
    stop: Any
    count: int


class Offset(Range):
    operator: Any


class Solver(Table):
    method: str | None = None
    eps: float | None = None
    step: Any = None
    shrink: Any = None
    gradient: str | None = None
    alpha: float | None = None
    scaled: bool | None = None
    drift_budget: float | None = None
    integrator: str | None = None
    restore: bool | None = None
    memory: int | None = None
    optimizer: str | None = None
    max_steps: Any = None
    max_time: float | None = None
    target: float | None = None
    tol: float | None = None
    seed: int | None = None
    no_plot: bool | None = None


class Matrix(Table):
    matrix: Any = None
    terms: dict[str, Any] | None = None
    kets: dict[str, Any] | None = None
    unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    entry: str | None = None
    dimension: int | None = None
    first_index: int | None = None


class Jump(Matrix):
    rate: Any = None


class PulseFile(Table):
    file: str
    columns: Any = None
    times: str | None = None
    span: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    entry: str | None = None
    full_scale: Any = None
    polar: str | None = None


class Shape(Table):
    amplitude: Any = None
    frequency: Any = 0
    phase: Any = 0


class Peak(Shape):
    center: Any = None
    width: Any


class Drag(Peak):
    beta: Any


class Window(Shape):
    start: Any = None
    stop: Any = None


class Lifted(Window):
    width: Any


class LiftedDrag(Lifted):
    beta: Any


class FlatTop(Window):
    rise: Any


class Objective(Table):
    weight: float = 1


class State(Objective):
    initial: Any
    target: Any


class Gate(Objective):
    target: Any
    on: list[Any] | None = None
    rest: Any = None
    subspace: list[Any] | None = None
    free_phases: Any = False
    shared_phases: bool = False


class Observable(Objective):
    initial: Any
    operator: Any


class RunningCost(Observable):
    weight: float  # No default: its sign decides between a penalty and a reward.


class Constraint(Table):
    control: Any = None
    name: str | None = None


class Limits(Table):
    equals: Any = None
    at_least: Any = None
    at_most: Any = None


class Limited(Constraint, Limits):
    each: bool = False


class Held(Limits):
    name: str | None = None
    objective: Any


class HeldNoise(Limits):
    name: str | None = None
    noise: Any


class Amplitude(Constraint):
    at_most: Any
    each: bool = False


class Slew(Constraint):
    at_most: Any
    order: int = 1


class Ends(Constraint):
    equals: Any = 0


class Spline(Constraint):
    knots: Any
    degree: int = 3
    carriers: list[Any] = [0]


class Robust(Constraint):
    drift: Any = None
    control_scale: bool = False
    order: int = 1


class CarrierArea(Limited):
    frequency: Any
    factor: Any = 1


class SpectralNull(Constraint):
    frequency: Any


class BandLimit(Constraint):
    high: Any
    low: Any = 0


class Basis(Constraint):
    functions: list[Any]


SUBSYSTEMS: dict[str, type[Table]] = {
    "qubit": Table,
    "oscillator": Oscillator,
    "spin": Spin,
    "rotor": Rotor,
}
SPECTRA: dict[str, type[Table]] = {"white": White, "power_law": PowerLaw, "lorentzian": Lorentzian}
POTENTIALS: dict[str, type[Potential]] = {
    "harmonic": Harmonic,
    "polynomial": PolynomialProfile,
    **dict.fromkeys(["gaussian", "morse", "mecke", "lattice", "coulomb"], CentredProfile),
    "absorber": Profile,
    "table": PotentialTable,
}
FUNCTIONS: dict[str, type[Table]] = {
    "polynomial": Polynomial,
    "saturation": Saturation,
    "squid": Squid,
}
SHAPES: dict[str, type[Shape]] = {
    "constant": Shape,
    "gaussian": Peak,
    "drag": Drag,
    "lifted_gaussian": Lifted,
    "lifted_drag": LiftedDrag,
    "sech": Peak,
    "sin2": Window,
    "blackman": Window,
    "flattop": FlatTop,
}

_WANTED = {
    "bool_type": "true or false",
    "dict_type": "one table, headed with single brackets",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list in square brackets",
    "string_type": "text in quotes",
}

T = TypeVar("T", bound=Table)


def parse_document(data: dict[str, Any]) -> Document:
    """The top level of a file. The format comes first, since a newer one has other keys."""
    if not data:
        raise InputError("the file is empty. `jaxflow example two-level` prints one to start from.")
    version = data.get("format", FORMAT)
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"format: the file has format {version}, and this jaxflow reads format {FORMAT}. "
            "Upgrade jaxflow."
        )
    if type(version) is not int or version != FORMAT:
        raise InputError(f"format: give {FORMAT} or leave it out, not {version!r:.40}.")
    for key in ("controls", "constraints", "ensemble", "noise"):
        if isinstance(data.get(key), dict):
            raise InputError(f"{key}: head each entry with double brackets: [[{key}]].")
    document = parse(Document, data, "")
    if document.system is None and document.wavepacket is None:
        raise InputError("system: it is missing. Add it, or a [wavepacket].")
    if document.wavepacket is not None and (document.system is not None or document.subsystems):
        raise InputError(
            "wavepacket: it takes the place of [system] and [subsystems]. Remove those."
        )
    return document


def parse(model: type[T], data: Any, key: str) -> T:
    """The table at `key`, checked against its model."""
    for name in _table(data, key):
        if name not in model.model_fields:
            raise InputError(f"{_joined(key, name)}: unknown key. {_cure(name, model)}")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
    field, *indices = fault["loc"]
    inner = (f"[{i}]" if isinstance(i, int) else f".{i}" for i in indices)
    place = _joined(key, str(field)) + "".join(inner)
    if fault["type"] == "missing":
        raise InputError(f"{place}: it is missing. Add it.")
    wanted = _WANTED.get(fault["type"], "another value")
    raise InputError(f"{place}: give {wanted}, not {fault['input']!r:.40}.")


def parse_kind(
    models: Mapping[str, type[T]], data: Any, key: str, tag: str = "kind"
) -> tuple[str, T]:
    """A table whose `tag` chooses its model, and that choice."""
    rest = dict(_table(data, key))
    if (kind := rest.pop(tag, None)) is None:
        raise InputError(f"{key}.{tag}: it is missing. Choose from: {', '.join(models)}.")
    if not isinstance(kind, str) or kind not in models:
        cure = suggest(str(kind).lower(), models)
        raise InputError(f"{key}.{tag}: {kind!r:.40} is unknown. {cure}")
    fields = models[kind].model_fields
    for name in rest:
        if name not in fields and any(name in model.model_fields for model in models.values()):
            raise InputError(
                f"{key}.{name}: it does not apply to the {tag} {kind!r}, which takes "
                f"{', '.join(fields)}. Remove it."
            )
    return kind, parse(models[kind], rest, key)


def keyed(entries: list[Any], key: str) -> list[tuple[str, Any]]:
    """The entries of a list, each with its own key."""
    return [(f"{key}[{i}]", entry) for i, entry in enumerate(entries)]


@contextmanager
def inside(key: str, of_objective: bool = True) -> Iterator[None]:
    """Complete the key that starts a message from the model, such as "width" or "operator"."""
    try:
        yield
    except InputError as error:
        message = str(error).removeprefix("objective." * of_objective)
        raise InputError(f"{key}.{message}") from None


def _table(data: Any, key: str) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise InputError(f"{key}: give a table of keys and values, not {data!r:.40}.")
    return data


def _cure(name: str, model: type[Table]) -> str:
    if name in ("format", "worst_case"):
        return "Move it to the top of the file, above the first table."
    if name == "free" and issubclass(model, Shape):
        return 'To free a number, list it under [variables] and name it here: width = "sigma".'
    return suggest(name.lower(), model.model_fields)


def _joined(key: str, name: str) -> str:
    name = name if name.isprintable() and len(name) < 40 else f"{name!r:.40}"
    return f"{key}.{name}" if key else name
