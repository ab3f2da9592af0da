"""The table of features. Each is one small function that states it to jaxflow and to the model.

A case takes one feature of each axis. The first of an axis is its plain one, and the axes are
applied in the order in which they stand here. Tags tie features to the lists at the end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

import jaxflow as jf
from tests.combinations import stepped
from tests.combinations.reference import (
    Line,
    Member,
    Noise,
    Slots,
    Term,
    low_pass,
    moving_part,
    relaxed,
    through_ramps,
)
from tests.stepped.reference import kinetic_matrix

DURATION = 5.0
# A pulse of a smaller norm is zero but for round-off, and lies in every subspace.
VANISHED = 1e-4
AXES = {}
FEATURES = {}


@dataclass(frozen=True, eq=False)
class Feature:
    """Its name is one of its tags.

    Attributes:
        cost: about how many times more work it makes.
        tier: the problems of lower tiers do not change when features join a higher one.
    """

    axis: str
    name: str
    apply: Callable
    tags: frozenset
    cost: int
    tier: int

    @property
    def is_plain(self):
        return self is AXES[self.axis][0]

    def __repr__(self):
        return self.name


def feature(axis, name, *tags, cost=1, tier=0, **arguments):
    """Enter a function of the draft, and of any `arguments`, into the table."""

    def enter(function):
        apply = partial(function, **arguments)
        entry = Feature(axis, name, apply, frozenset({name, *tags}), cost, tier)
        AXES.setdefault(axis, []).append(entry)
        assert FEATURES.setdefault(name, entry) is entry, f"two features are called {name!r}"
        return function

    return enter


def absent(axis, tier=0):
    feature(axis, f"no {axis}", tier=tier)(lambda draft: None)


# Sizes. Of stacked decorators, the lowest comes first. The polynomial plan ends above states of
# 24 numbers: 24 levels, or 4 with jumps. From 128 levels on, a sparse operator stays sparse.


@feature("levels", "128 sparse levels", "quantum", cost=6, count=128, is_sparse=True)
@feature("levels", "25 sparse levels", "quantum", cost=3, count=25, is_sparse=True)
@feature("levels", "24 levels", "quantum", cost=4, count=24)
@feature("levels", "5 levels", "quantum", count=5)
@feature("levels", "4 levels", "quantum", count=4)
@feature("levels", "2 levels", count=2)
def levels(draft, count, is_sparse=False):
    draft.levels = count
    draft.is_sparse = is_sparse


@feature("controls", "3 controls", count=3)
@feature("controls", "2 controls", count=2)
@feature("controls", "1 control", count=1)
def controls(draft, count):
    draft.controls = count


# With 130 slots a small subspace is no longer held by rows, and two controls are over 256 values.
@feature("slots", "130 slots", cost=6, count=130)
@feature("slots", "14 slots", count=14)
def slots(draft, count):
    draft.count = count


# Grids


absent("tail", tier=2)


@feature("tail", "tail", "timed", cost=2, tier=2)
def tail(draft):
    draft.grid_options["tail"] = 0.8
    draft.model.is_refined = True


absent("substeps", tier=2)


@feature("substeps", "auto substeps", "timed", "refined by request", cost=2, tier=2)
def auto_substeps(draft):
    draft.grid_options["substeps"] = "auto"
    draft.model.is_refined = True


def lay_out(draft, make, slots):
    """`make` takes the grid's options."""
    slots = replace(slots, tail=draft.grid_options.get("tail", 0.0))
    draft.problem["grid"] = make(**draft.grid_options)
    draft.model.slots = slots
    draft.model.own_slots = slots
    draft.model.witness = draft.wave()
    draft.model.guess = draft.model.witness + 0.2 * draft.wave()


@feature("grid", "late start", "timed", start=1.5)
@feature("grid", "equal slots", start=0.0)
def equal_slots(draft, start):
    span = start, start + DURATION
    edges = np.linspace(*span, draft.count + 1)
    lay_out(draft, partial(jf.Grid.slots, *span, draft.count), Slots.between(edges))


@feature("grid", "nodes", "timed")
def nodes(draft, interpolation="hold"):
    slots = replace(
        Slots.around(np.linspace(0, DURATION, draft.count)), interpolation=interpolation
    )
    lay_out(draft, partial(jf.Grid.nodes, 0, DURATION, draft.count, interpolation), slots)


@feature("grid", "uneven slots", "timed")
def uneven_slots(draft):
    ends = np.r_[0, draft.random.uniform(0.6, 1.4, draft.count).cumsum()]
    edges = DURATION * ends / ends[-1]
    lay_out(draft, partial(jf.Grid, edges), Slots.between(edges))


SMOOTH = "timed", "refined by request"


@feature("grid", "cubic nodes", *SMOOTH, cost=2, tier=2, interpolation="cubic")
@feature("grid", "linear nodes", *SMOOTH, cost=2, tier=2, interpolation="linear")
def smooth_nodes(draft, interpolation):
    nodes(draft, interpolation)
    draft.model.is_refined = True


@feature("grid", "clock", "timed", cost=2, tier=2)
def clock(draft):
    rate = draft.count / DURATION
    slots = replace(Slots.between(np.arange(draft.count + 1) / rate), rate=rate)
    lay_out(draft, partial(jf.Grid.samples, rate, draft.count), slots)
    draft.model.is_refined = True


# Systems


@feature("system", "closed", "quantum")
def closed(draft):
    draft.model.drift = draft.operator()


@feature("system", "lossy", "quantum", "open", "loss")
def lossy(draft, rate=0.02):
    closed(draft)
    draft.model.drift[1, 1] -= 0.5j * rate
    draft.system["lossy"] = True


@feature("system", "weak jumps", "quantum", "open", cost=6)
def jumps(draft, rate=0.01):
    if draft.model.drift is None:
        closed(draft)
    phases = np.exp(1j * np.arange(draft.levels))
    draft.model.jumps = [np.sqrt(rate) * (np.eye(draft.levels, k=1) + np.diag(phases)) / 2]
    draft.system["jumps"] = [draft.given(jump) for jump in draft.model.jumps]


@feature("system", "strong jumps and loss", "quantum", "open", "loss", cost=6)
def jumps_and_loss(draft):
    lossy(draft, rate=0.1)
    jumps(draft, rate=0.3)


@feature("system", "no system", "classical")
def no_system(draft):
    closed(draft)  # The next two axes write on it, and the objective drops it.


@feature("system", "no grid", "classical")
def no_grid(draft):
    no_system(draft)
    lay_out(draft, lambda: None, Slots.between(np.arange(draft.count + 1.0)))


STEPPED = "quantum", "stepped", "user's function"


def without_matrices(draft, make):
    draft.make_system = make
    draft.model.is_stepped = draft.model.is_refined = draft.model.varies = True


@feature("system", "absorbing wave packet", *STEPPED, "open", "absorbs", cost=3, tier=4, rate=0.02)
@feature("system", "wave packet", *STEPPED, cost=3, tier=4)
def wave_packet(draft, rate=0):
    without_matrices(draft, stepped.as_wave_packet)
    draft.is_diagonal = True
    draft.model.drift = kinetic_matrix(stepped.points(draft.levels)) + draft.operator(0.5)
    if rate:
        draft.model.drift[1, 1] -= 0.5j * rate
        draft.system["lossy"] = True


@feature("system", "ODE", *STEPPED, cost=3, tier=4)
def ode(draft):
    without_matrices(draft, stepped.as_ode)
    closed(draft)


# Drifts


@feature("drift", "fast drift", "quantum", cost=2, factor=25)  # Many radians in a slot.
@feature("drift", "constant drift", factor=1)
def constant_drift(draft, factor):
    drift = draft.model.drift
    draft.model.drift = drift + (factor - 1) * (drift + drift.conj().T) / 2
    draft.system["drift"] = draft.given(draft.model.drift)


def vary(draft, coefficient_in, operator):
    """`coefficient_in(model)` is a function of time."""

    def varying(model):
        coefficient = coefficient_in(model)
        return lambda t: coefficient(t) * operator

    draft.model.varying = varying
    draft.model.varies = True


@feature("drift", "drift with a term in time", "quantum", "function in the drift")
def drift_with_a_term(draft):
    operator = draft.operator(0.5)
    vary(draft, lambda model: model.of_time(np.sin), operator)
    draft.system["drift"] = [draft.given(draft.model.drift), [draft.given(operator), np.sin]]


@feature("drift", "drift with samples", "quantum")
def drift_with_samples(draft):
    operator = draft.operator(0.5)
    samples = draft.wave()[0]

    def coefficient_in(model):
        if model.slots is model.own_slots or "coefficient map" in draft.tags:
            return model.own_slots.waveform(samples, hold=True)
        played = model.own_slots.means(samples, model.slots, hold=True)
        return model.slots.waveform(played, hold=True)

    vary(draft, coefficient_in, operator)
    draft.system["drift"] = [draft.given(draft.model.drift), [draft.given(operator), samples]]


@feature("drift", "drift as a function", "quantum", "function in the drift")
def drift_as_a_function(draft):
    constant = draft.model.drift
    operator = draft.operator(0.5)

    def drift(t):
        return constant + np.cos(t) * operator

    vary(draft, lambda model: model.of_time(np.cos), operator)
    draft.system["drift"] = drift


# Drives. The first control has the feature, and any others are plain.

DRIVE_TERMS = {"operator": lambda y: y, "squared": np.square, "cos": np.cos, "sin": np.sin}


STEP_RESPONSE = np.array([0, 0.15, 0.4, 0.7]), np.array([0, 0.8, 1.15, 0.9])


def sent(model, samples):
    return model.slots.waveform(samples)


def behind_a_filter(model, samples):
    if model.is_continuous:
        return relaxed(sent(model, samples), 0.4)
    return sent(model, low_pass(samples, model.slots.widths, 0.4))


def behind_a_measured_line(model, samples):
    return through_ramps(sent(model, samples), *STEP_RESPONSE)


def add_drive(draft, control, parts, arriving=sent, **line):
    def coefficient(part, model, pulse):
        seen = arriving(model, pulse[control])
        shaped = np.tanh if "function" in line else np.positive
        return lambda t: DRIVE_TERMS[part](shaped(seen(t) + model.offsets[control]))

    draft.model.varies |= bool(line)
    operators = {part: draft.operator() for part in parts}
    for part, operator in operators.items():
        power = 2 if part == "squared" else 1
        draft.model.terms.append(Term(operator, partial(coefficient, part), control, power))
    given = {part: draft.given(operator) for part, operator in operators.items()}
    draft.system.setdefault("controls", []).append(jf.Drive(**given, **line))


FILTER = {"arriving": behind_a_filter, "time_constant": 0.4}


@feature("drive", "filtered square", "quantum", parts=["operator", "squared"], **FILTER)
@feature("drive", "filter", "quantum", parts=["operator"], **FILTER)
@feature("drive", "plain drive", parts=["operator"])
def drive(draft, parts, **line):
    add_drive(draft, 0, parts, **line)
    for control in range(1, draft.controls):
        add_drive(draft, control, ["operator"])


@feature("drive", "phase", "quantum")
def phase(draft):
    drive(draft, ["cos", "sin"])
    draft.phases = [0]


@feature("drive", "coefficient map", "quantum", "user's function")
def coefficient_map(draft):
    def coefficients(u, t, xp=jnp):
        """A carrier, and a saturating line with an echo."""
        echo = xp.concatenate([xp.zeros(1), u[-1, :-1]])
        return xp.stack([u[0] * xp.cos(1.3 * t), xp.tanh(u.sum(0) + 0.3 * echo)])

    def coefficient(row, model, pulse):
        """The map keeps to the problem's own slots, and any after them."""
        slots = model.own_slots.with_tail_slots(model.slots.end)
        samples = model.samples(pulse)
        padded = np.pad(samples, [(0, 0), (0, len(slots.times) - samples.shape[1])])
        arriving = padded + np.array(model.offsets)[: len(padded), None]
        return slots.waveform(coefficients(arriving, slots.times, np)[row])

    draft.model.terms = [Term(draft.operator(), partial(coefficient, k), k) for k in range(2)]
    draft.system["controls"] = [draft.given(term.operator) for term in draft.model.terms]
    draft.system["coefficients"] = coefficients


@feature("drive", "measured line", "quantum", "response", cost=2, tier=2)
def measured_line(draft):
    drive(draft, ["operator"], arriving=behind_a_measured_line, response=STEP_RESPONSE)
    draft.model.kinks = STEP_RESPONSE[0]
    draft.model.is_refined = True


@feature("drive", "saturating line", "quantum", "response", "user's function", cost=2, tier=2)
def saturating_line(draft):
    line = {"response": lambda t: 1 - jnp.exp(-t / 0.4), "function": jnp.tanh}
    drive(draft, ["operator"], arriving=behind_a_filter, **line)
    draft.model.is_refined = True


# Ensembles. Eight qubits are propagated as rotations, and the worst of 13 has over 12 inequalities.

absent("ensemble")


@feature("ensemble", "worst of 13", "quantum", "worst case", cost=6, count=13, worst_case=True)
@feature("ensemble", "worst of 3", "quantum", "worst case", cost=2, count=3, worst_case=True)
@feature("ensemble", "8 members", "quantum", cost=4, count=8)
@feature("ensemble", "2 members", "quantum", cost=2, count=2)
def ensemble(draft, count, worst_case=False):
    draft.problem["ensemble"] = []
    for place in range(count):
        scales = draft.random.uniform(0.9, 1.1, len(draft.system["controls"]))
        drift = None
        if place % 2 and not callable(draft.system["drift"]):  # That has no part to replace.
            drift = draft.model.drift + draft.operator(0.1)
        weight = draft.random.uniform(0.5, 2)
        draft.model.members.append(Member(scales, drift, weight))
        draft.problem["ensemble"].append(stated_member(draft, draft.model.members[-1]))
    draft.model.worst_case = worst_case
    draft.problem["worst_case"] = worst_case


@feature("ensemble", "worst of own systems", "quantum", "worst case", cost=4, tier=3, worst=True)
@feature("ensemble", "own systems", "quantum", cost=3, tier=3)
def own_systems(draft, worst=False):
    """The first and the last have the problem's system with other jumps, and run side by side."""
    ensemble(draft, 3, worst)
    draft.model.is_refined = True
    for place, factor in (0, 0.5), (2, 0.8):
        jumps = [factor * jump for jump in draft.model.jumps]
        system = draft.make_system(**draft.system | {"jumps": list(map(draft.given, jumps))})
        give_a_member(draft, place, {"system": system}, jumps=jumps)


@feature("ensemble", "own goal and offset", "quantum", "own goal", cost=3, tier=3)
def own_goal_and_offset(draft):
    ensemble(draft, 3)
    draft.model.is_refined = True
    initial, target = draft.kets(2).T
    give_a_member(
        draft,
        1,
        {"objective": jf.StateTransfer(initial, target)},
        of_states=[lambda each: expectations(each, initial, projector(target))[-1]],
        of_pulse=[],
        starts=[projector(initial)],
        goal=initial[:, None],
    )
    offsets = 0.1 * draft.random.normal(size=draft.controls)
    give_a_member(draft, 2, {"control_offset": offsets}, offsets=offsets)


def stated_member(draft, member, **arguments):
    """Without matrices, another drift is another system."""
    drift = None if member.drift is None else draft.given(member.drift)
    if drift is not None and draft.model.is_stepped:
        terms = draft.system["drift"][1:] if isinstance(draft.system["drift"], list) else []
        arguments["system"] = draft.make_system(**draft.system | {"drift": [drift, *terms]})
        drift = None
    return jf.Member(control_scale=member.scales, drift=drift, weight=member.weight, **arguments)


def give_a_member(draft, place, arguments, **fields):
    old = draft.model.members[place]
    draft.model.members[place] = replace(old, own=fields)
    draft.problem["ensemble"][place] = stated_member(draft, old, **arguments)


# Objectives


def projector(kets):
    columns = kets.reshape(len(kets), -1)
    return columns @ columns.conj().T


def expectations(evolution, initial, operator):
    """⟨operator⟩ at every edge, from a ket."""
    return np.einsum("tij,ji->t", evolution.densities(projector(initial)), operator).real


def running_mean(evolution, initial, operator):
    return evolution.time_average(expectations(evolution, initial, operator))


def start_from_a_ket(draft):
    initial = draft.kets(1)[:, 0]
    draft.model.starts = [projector(initial)]
    draft.model.goal = initial[:, None]
    return initial


def maximise(draft, objective, of_states):
    draft.problem["objective"] = objective
    draft.model.of_states.append(of_states)


@feature("objective", "state transfer", "quantum", "of states")
def state_transfer(draft):
    initial = start_from_a_ket(draft)
    target = draft.kets(1)[:, 0]
    maximise(
        draft,
        jf.StateTransfer(initial, target),
        lambda evolution: expectations(evolution, initial, projector(target))[-1],
    )
    return initial


@feature("objective", "mixed states", "quantum", "linear", "of states", "no fidelity")
def mixed_states(draft):
    draft.model.starts = [projector(ket) for ket in draft.kets(2).T]
    initial = 0.8 * draft.model.starts[0] + 0.2 * draft.model.starts[1]
    target = projector(draft.kets(2) * np.sqrt([0.7, 0.3]))
    maximise(
        draft,
        jf.StateTransfer(initial, target),
        lambda evolution: 1 - np.linalg.norm(evolution.densities(initial)[-1] - target) ** 2 / 2,
    )


def add_gate(draft, kets, subspace, free_phases=False):
    gate = draft.unitary(kets.shape[1])
    draft.model.starts = [projector(kets)]
    draft.model.goal = kets

    def fidelity(evolution):
        overlaps = evolution.overlaps(kets, kets @ gate)
        if free_phases:  # Those of one qubit, after the gate, can make every overlap positive.
            overlaps = abs(evolution.overlaps(kets @ gate.conj().T, kets))
        return overlaps.mean().real

    maximise(draft, jf.Gate(gate, subspace, free_phases=free_phases), fidelity)


@feature("objective", "gate on all levels", "quantum", "linear", "of states", cost=6)
def gate_on_all_levels(draft):
    add_gate(draft, np.eye(draft.levels), None)


@feature("objective", "gate on kets", "quantum", "linear", "of states", cost=2)
def gate_on_kets(draft):
    kets = draft.kets(2)
    add_gate(draft, kets, list(kets.T))


@feature("objective", "free phases", "quantum", "linear", "of states", cost=2)
def free_phases(draft):
    add_gate(draft, np.eye(draft.levels)[:, [1, 0]], [1, 0], free_phases=True)


@feature("objective", "shared phases", "quantum", "linear", "of states", cost=3, tier=3)
def shared_phases(draft):
    kets = np.eye(draft.levels)[:, [1, 0]]
    gate = draft.unitary(2)
    draft.model.starts = [projector(kets)]
    draft.model.goal = kets
    draft.model.is_refined = True

    def overlaps(evolution):
        if "overlaps" not in evolution.kept:
            evolution.kept["overlaps"] = evolution.overlaps(kets @ gate.conj().T, kets)
        return evolution.kept["overlaps"]

    def fidelity(evolution):
        sharing = [peer for peer in evolution.peers if fidelity in peer.model.of_states]
        angle = np.angle(sum(peer.member.weight * overlaps(peer)[0, 1] for peer in sharing))
        phases = np.exp([0, -1j * angle])
        return (phases.conj() @ overlaps(evolution) @ phases).real / 4

    maximise(draft, jf.Gate(gate, [1, 0], free_phases=True, shared_phases=True), fidelity)


@feature("objective", "gate with a rest", "quantum", "of states", cost=3, tier=3)
def gate_with_a_rest(draft):
    """On a qubit, which is the second of two subsystems."""
    others = draft.levels // 2
    gate = draft.unitary(2)
    populations = np.pad([0.8, 0.2], (0, others))[:others]
    rest = np.diag(populations / populations.sum())
    draft.system["dims"] = [others, 2]
    draft.model.is_refined = True
    for place, member in enumerate(draft.problem.get("ensemble", [])):
        if member.system is not None:
            own = draft.model.members[place].own
            system = jf.System(**draft.system | {"jumps": list(map(draft.given, own["jumps"]))})
            give_a_member(draft, place, {"system": system}, **own)

    def fidelity(evolution):
        total = 0
        for unit in np.eye(4).reshape(4, 2, 2):
            image = evolution.image(np.kron(rest, unit)).reshape(others, 2, others, 2)
            total += np.vdot(gate @ unit @ gate.conj().T, np.einsum("kakb->ab", image))
        return total.real / 4

    maximise(draft, jf.Gate(gate, on=[1], rest=rest), fidelity)


@feature("objective", "observable", "quantum", "of states", "no fidelity")
def observable(draft):
    initial = start_from_a_ket(draft)
    operator = draft.operator()
    maximise(
        draft,
        jf.Observable(initial, draft.given(operator)),
        lambda evolution: expectations(evolution, initial, operator)[-1],
    )


@feature("objective", "less a running cost", "quantum", "of states")
def less_a_running_cost(draft):
    initial = state_transfer(draft)
    operator = draft.operator()
    draft.problem["objective"] -= 0.3 * jf.RunningCost(initial, draft.given(operator))
    draft.model.varies = True
    draft.model.of_states.append(lambda each: -0.3 * running_mean(each, initial, operator))


@feature(
    "objective",
    "state function",
    "quantum",
    "of states",
    "no fidelity",
    "user's function",
    "bare function",
)
def state_function(draft):
    initial = start_from_a_ket(draft)

    def function(state):
        """Of a ket, it sees the global phase."""
        entries = state.ravel()
        return entries[1].imag + 0.5 * entries[0].real ** 2

    def of_final_state(evolution):
        if evolution.model.jumps:
            return function(evolution.densities(projector(initial))[-1])
        return function(evolution.kets(initial)[-1])

    maximise(draft, jf.StateFunction(initial, function), of_final_state)


def roughness(u):
    return u[..., 1:] - u[..., :-1]


@feature("objective", "plus a sum of squares", "quantum", "of states", "user's function")
def plus_a_sum_of_squares(draft):
    state_transfer(draft)
    draft.problem["objective"] += 0.05 * jf.SumOfSquares(roughness)
    draft.model.of_pulse.append(lambda u: -0.05 * np.sum(roughness(u) ** 2))


def maximise_without_states(draft, objective, of_pulse):
    draft.problem["objective"] = objective
    draft.model.of_pulse.append(of_pulse)
    if "classical" in draft.tags:
        draft.system = None


@feature("objective", "sum of squares", "stateless", "no fidelity", "user's function", "fixed size")
def sum_of_squares(draft):
    aim = draft.wave()

    def residuals(u):
        return (u + 0.2 * u**3 - aim) / draft.count**0.5

    squares = jf.SumOfSquares(residuals)
    maximise_without_states(draft, squares, lambda u: -np.sum(residuals(u) ** 2))


@feature(
    "objective",
    "function of the pulse",
    "stateless",
    "no fidelity",
    "user's function",
    "bare function",
    "fixed size",
)
def function_of_the_pulse(draft):
    force = draft.wave()

    def function(u):
        return (force * u - u**2 / 2 - u**4 / 4).mean()

    maximise_without_states(draft, function, function)


# Subspaces, on the first control. These and the ends come before the other constraints, since
# they move the witness.

absent("subspace")


def add_subspace(draft, constraint, columns):
    """`columns(slots)` spans it."""

    def outside(model, pulse):
        samples = model.samples(pulse)[0]
        excluded = null_space(columns(model.own_slots).T, rcond=1e-10)
        return np.linalg.norm(samples @ excluded) / max(np.linalg.norm(samples), VANISHED)

    draft.confine(null_space(columns(draft.model.slots).T, rcond=1e-10).T)
    draft.hold(constraint(control=0, name="span"), {"span(u0)": Line(outside, 0.0, 0.0)})


@feature("subspace", "band limit", "timed", "span")
def band_limit(draft, high=4.0):
    def columns(slots):
        count = len(slots.times)
        on_nodes = slots.times[0] == slots.edges[0]
        period = count * np.diff(slots.times)[0] if on_nodes else slots.duration
        frequencies = 2 * np.pi * np.arange(count // 2 + 1) / period
        angles = np.outer(slots.times, frequencies[frequencies <= high])
        return np.hstack([np.cos(angles), np.sin(angles)])

    add_subspace(draft, partial(jf.BandLimit, high), columns)


@feature("subspace", "basis", "timed", "span")
def basis(draft):
    """One function of time, and rows of samples."""
    rows = np.cos(np.pi * np.outer(np.arange(7), draft.model.slots.fractions))

    def chirp(t):
        return np.sin(t**2 / 2)

    add_subspace(
        draft,
        partial(jf.Basis, [chirp, *rows]),
        lambda slots: np.vstack([chirp(slots.times), slots.refitted(rows)]).T,
    )


@feature("subspace", "spline on a carrier", "timed", "span", knots=3, degree=2, carrier=2.0)
@feature("subspace", "spline", "timed", "span", knots=6, degree=3, carrier=0.0)
def spline(draft, knots, degree, carrier):
    def columns(slots):
        padded = np.pad(np.linspace(0, 1, knots), degree, "edge")
        splines = BSpline.design_matrix(slots.fractions.clip(0, 1), padded, degree).toarray()
        angles = carrier * slots.times[:, None]
        return np.hstack([splines * np.cos(angles), splines * np.sin(angles)])

    add_subspace(draft, partial(jf.Spline, knots, degree, [carrier]), columns)


# Ends

absent("ends")


@feature("ends", "zero ends", "on each sample")
def zero_ends(draft):
    draft.confine(np.eye(draft.count)[[0, -1]])

    def at_the_ends(model, pulse):
        return pulse * np.isin(np.arange(pulse.shape[1]), [0, pulse.shape[1] - 1])

    draft.hold(jf.Ends(control="all", name="ends"), {"ends": Line(at_the_ends, 0.0, 0.0)})


@feature("ends", "envelope")
def envelope(draft):
    draft.confine(np.eye(draft.count)[[0, -1]])
    draft.model.guess[:, [0, -1]] = 0
    draft.model.frozen = [0, -1]
    draft.problem["envelope"] = np.hanning(draft.count)


@feature("ends", "ends with values", "on each sample", tier=1)
def ends_with_values(draft):
    draft.fix(np.eye(draft.count)[[0, -1]])
    values = draft.model.witness[0, [0, -1]]

    def at_the_ends(model, pulse):
        return pulse[0] * np.isin(np.arange(pulse.shape[1]), [0, pulse.shape[1] - 1])

    def wanted(times):
        return np.r_[values[0], np.zeros(len(times) - 2), values[1]]

    constraint = jf.Ends(control=0, equals=values, name="ends")
    draft.hold(constraint, {"ends": Line(at_the_ends, wanted, wanted)})


# Integrals, and other functions of the whole pulse

absent("integral")


def integral_of(integrand):
    def measure(model, pulse):
        values, times, weights = model.slots.quadrature(pulse)
        return np.sum(integrand(values, times) * weights)

    return measure


@feature("integral", "area and carrier area", "timed")
def areas(draft):
    area = integral_of(lambda u, t: u)
    draft.hold_equal(partial(jf.Area, control="all"), "area", area)
    carried = integral_of(lambda u, t: 2 * u[-1] * np.cos(1.1 * t))
    kind = partial(jf.CarrierArea, 1.1, factor=2, control=draft.names[-1])
    draft.hold_equal(kind, "carrier", carried)


@feature("integral", "kept fluence", "timed")
def kept_fluence(draft):
    fluence = integral_of(lambda u, t: u**2)
    draft.model.guess *= np.sqrt(
        draft.at_witness(fluence) / fluence(draft.model, draft.model.guess)
    )
    draft.hold(jf.Fluence(control="all", name="fluence"), {"fluence": Line(fluence, convex=False)})


@feature("integral", "cap on each fluence", "timed", "inequality")
def cap_on_each_fluence(draft):
    measures = {
        f"fluence({name})": integral_of(lambda u, t, k=k: u[k] ** 2)
        for k, name in enumerate(draft.names)
    }
    most = 1.02 * max(map(draft.at_witness, measures.values()))
    lines = {name: Line(measure, -np.inf, most) for name, measure in measures.items()}
    draft.hold(jf.Fluence(control="all", each=True, at_most=most), lines)


@feature("integral", "spectral null", "timed")
def spectral_null(draft, frequency=2.2):
    def weights(slots):
        if slots.is_smooth:
            values, times, shares = slots.quadrature(np.eye(len(slots.times)))
            return values @ (shares * np.exp(1j * frequency * times))
        return np.diff(np.exp(1j * frequency * slots.edges)) / (1j * frequency)

    def line(part):
        return Line(lambda model, pulse: part(pulse[0] @ weights(model.slots)), 0.0, 0.0)

    draft.confine([part(weights(draft.model.slots)) for part in (np.real, np.imag)])
    lines = {"null(u0).cos": line(np.real), "null(u0).sin": line(np.imag)}
    draft.hold(jf.SpectralNull(frequency, control=0, name="null"), lines)


@feature("integral", "own integrand", "timed", "user's function")
def own_integrand(draft):
    def integrand(u, t):
        return u + 0.1 * t * u**3

    measure = integral_of(lambda u, t: integrand(u[0], t))
    draft.hold_equal(partial(jf.Integral, integrand, control=0), "cubic", measure, convex=False)


# The active-set method takes up to 12 inequalities, and the interior-point method any more.
@feature("integral", "13 inequalities", "inequality", "user's function", "fixed size", count=13)
@feature("integral", "12 inequalities", "inequality", "user's function", "fixed size", count=12)
def many_inequalities(draft, count):
    rows = np.array([draft.wave().ravel() for _ in range(count)]) / draft.count

    def function(u):
        return rows @ u.ravel() + 0.1 * (u**2).mean()

    def measure(model, pulse):
        return function(model.samples(pulse))

    most = draft.at_witness(measure) + 0.02
    constraint = jf.Constraint(function, at_most=most, name="inequalities")
    draft.hold(constraint, {"inequalities": Line(measure, -np.inf, most)})


# Constraints on the states

absent("constraint on states")


@feature("constraint on states", "held objective", "quantum", "inequality", cost=2)
def held_objective(draft):
    initial = draft.kets(1)[:, 0]
    operator = draft.operator()

    def measure(model, pulse):
        return model.mean([running_mean(e, initial, operator) for e in model.evolutions(pulse)])

    draft.model.varies = True
    kind = partial(jf.Constraint, jf.RunningCost(initial, draft.given(operator)))
    draft.hold_below(kind, "leakage", measure, convex=False)
    draft.model.lines["leakage"] = replace(draft.model.lines["leakage"], of_substeps=2e-9)


def add_robust(draft, constraint, exponents):
    """The witness is not robust, so these constraints may be out of reach."""

    def measure(model, pulse):
        parts = [
            moving_part(exponent, evolution.model.starts)
            for evolution in model.evolutions(pulse)
            for exponent in exponents(evolution)
        ]
        return np.linalg.norm(np.ravel(parts))

    draft.hold(
        constraint,
        {"robust": Line(measure, 0.0, 0.0, convex=False, tolerance=1e-7, of_substeps=1e-5)},
    )


@feature("constraint on states", "robust to the drift", "quantum", "robust", cost=4)
def robust_to_the_drift(draft):
    error = draft.operator()
    traceless = error - np.eye(draft.levels) * error.trace() / draft.levels

    def exponents(evolution):
        model = evolution.model
        slots = model.own_slots if "coefficient map" in draft.tags else model.slots
        size = np.linalg.norm(traceless) * slots.duration
        return evolution.error_exponents(drift=traceless / size)[:1]

    add_robust(draft, jf.Robust(drift=draft.given(error), name="robust"), exponents)


@feature("constraint on states", "twice robust to the scale", "quantum", "robust", cost=6)
def twice_robust_to_the_scale(draft):
    constraint = jf.Robust(control_scale=True, order=2, name="robust")
    add_robust(draft, constraint, lambda evolution: evolution.error_exponents(scale=1.0))


# Noise. Each costs about 1e-3.

absent("noise", tier=3)
BAND = 0.2, 6.0
NOISY = "quantum", "noisy"


def noise_on_an_operator(draft):
    operator = draft.operator()
    line = {"kind": "lorentzian", "rms": 0.02, "width": 2.0}
    return (
        jf.Noise(draft.given(operator), spectrum=line, band=BAND),
        Noise(lambda _, beta: lambda t: beta * operator, lambda w: 32e-4 / (4 + w**2), BAND),
    )


def noise_on_a_control(draft):
    def hamiltonian(evolution, beta):
        offsets = np.array(evolution.model.offsets) + beta * np.eye(len(evolution.model.offsets))[0]
        return evolution.with_offsets(offsets).hamiltonian

    table = BAND, [1e-3, 2e-4]
    return (
        jf.Noise(control=0, spectrum=table),
        Noise(hamiltonian, lambda w: np.interp(w, *table), BAND),
    )


def noise_on_the_scale(draft):
    def spectrum(omega):
        return 1e-3 / (1 + omega)

    return (
        jf.Noise(control_scale=True, spectrum=spectrum, band=BAND),
        Noise(lambda each, beta: partial(each.hamiltonian, scale=1 + beta), spectrum, BAND),
    )


@feature("noise", "noise on the scale", *NOISY, cost=3, tier=3, make=noise_on_the_scale)
@feature("noise", "noise on a control", *NOISY, cost=3, tier=3, make=noise_on_a_control)
@feature("noise", "noise on an operator", *NOISY, cost=3, tier=3, make=noise_on_an_operator)
def noise(draft, make):
    given, modelled = make(draft)
    draft.problem["noise"] = [given]
    draft.model.noises.append(modelled)
    draft.model.is_refined = True


@feature("noise", "held noise", *NOISY, "inequality", cost=3, tier=3)
def held_noise(draft):
    given, modelled = noise_on_an_operator(draft)
    draft.model.is_refined = True

    def measure(model, pulse):
        return model.mean([evolution.loss(modelled) for evolution in model.evolutions(pulse)])

    most = 1 if "no fidelity" in draft.tags else 1.02 * draft.at_witness(measure)
    line = Line(measure, -np.inf, most, convex=False, tolerance=1e-3 * most)
    draft.hold(jf.Constraint(given, at_most=most, name="loss"), {"loss": line})


# Limits on each sample

absent("limit")


def amplitudes(model, pulse):
    return np.linalg.norm(pulse, axis=0)


@feature("limit", "amplitude", "on each sample")
def amplitude(draft):
    draft.hold_below(partial(jf.Amplitude, control="all"), "amplitude", amplitudes)


@feature("limit", "amplitude in time", "timed", "on each sample")
def amplitude_in_time(draft):
    def shape(t):
        return 1 + 0.3 * np.cos(t)

    size = 1.02 * np.max(draft.at_witness(amplitudes) / shape(draft.model.slots.times))

    def most(t):
        return size * shape(t)

    constraint = jf.Amplitude(at_most=most, control="all", name="amplitude")
    draft.hold(constraint, {"amplitude": Line(amplitudes, -np.inf, most)})


@feature("limit", "curvature", "timed", "on each sample", order=2)
@feature("limit", "slew", "timed", "on each sample", order=1)
def slew(draft, order):
    def measure(model, pulse):
        times = model.slots.times
        slopes = np.diff(pulse) / np.diff(times)
        return abs(slopes if order == 1 else 2 * np.diff(slopes) / (times[2:] - times[:-2]))

    draft.hold_below(partial(jf.Slew, order=order, control="all"), "slew", measure)


@feature("limit", "pointwise", "timed", "on each sample", "user's function")
def pointwise(draft):
    def function(u, t):
        return ((u - 0.02 * t) ** 2 + 0.5 * u**4).sum()

    def measure(model, pulse):
        return np.array([*map(function, pulse.T, model.slots.times)])

    draft.hold_below(partial(jf.Pointwise, function, control="all"), "pointwise", measure)


# Bounds

absent("bounds")


@feature("bounds", "box", "bounded")
def box(draft):
    most = abs(draft.model.witness).max() + 0.02
    draft.model.bounds = -most, most
    draft.problem["bounds"] = -most, most


@feature("bounds", "one floor", "bounded")
def one_floor(draft):
    """On the last control only."""
    lows = np.full((draft.controls, 1), -np.inf)
    lows[-1] = draft.model.witness[-1].min() - 0.02
    draft.model.bounds = lows, np.inf
    draft.problem["bounds"] = [(None, None)] * (draft.controls - 1) + [(lows[-1, 0], None)]


# Variables. These come after all that moves the witness or the guess.

absent("form", tier=1)


@feature("form", "ansatz", "timed", "user's function", "mapped", "fixed size", cost=2, tier=1)
def ansatz(draft):
    """A curved map onto all pulses, so that all that holds of free samples still does."""
    turn = np.linalg.qr(draft.random.normal(size=(draft.count, draft.count)))[0]
    units = 10.0 ** draft.random.integers(-6, 7, (draft.controls, 1))
    start = np.arcsinh(draft.model.guess) @ turn.T * units
    draft.problem["guess"] = jf.Ansatz(lambda v, t: jnp.sinh(v["v"] / units @ turn), {"v": start})
    draft.model.is_mapped = True
    draft.model.is_refined = True


@feature("form", "shaper", "timed", "mapped", cost=2, tier=1)
def shaper(draft, pixels=4, band=(0.5, 5.6)):
    """The witness is the input, and the guess is a little off it."""
    model = draft.model
    phases = 0.1 * draft.random.normal(size=pixels)
    frequencies = 2 * np.pi * np.fft.rfftfreq(draft.count, np.diff(model.slots.times).mean())
    mask = np.exp(1j * np.pad(phases, 1))[np.digitize(frequencies, np.linspace(*band, pixels + 1))]
    model.guess = np.fft.irfft(np.fft.rfft(model.witness) * mask, draft.count)
    model.spectrum = abs(np.fft.rfft(model.witness))
    model.is_mapped = True
    model.is_refined = True
    draft.problem["guess"] = jf.Shaper(model.witness, band, pixels, phase=phases)


absent("projection", tier=1)


@feature("projection", "project", tier=1)
def project(draft):
    draft.projects = True


# Methods


@feature("method", "flow", make=partial(jf.Flow, step="curvature", scaled=True, restore=True))
@feature("method", "Adam", make=partial(jf.Optax, "adam", step=0.05))
@feature("method", "L-BFGS", make=jf.LBFGS)
@feature("method", "Gauss-Newton", make=jf.GaussNewton)
@feature("method", "default method", make=jf.Auto)
def method(draft, make):
    draft.method = make()


# Sweeps. One of a single run shares its compiled loop with `solve`.


@feature("sweep", "sweep under vmap", "timed", "stretches", cost=2, duration=[4.8, 5.1], batch=2)
@feature("sweep", "sweep of two seeds", cost=2, seed=[0, 1])
@feature("sweep", "sweep of a duration", "timed", "stretches", duration=[5.1])
@feature("sweep", "sweep of a seed", seed=[3])
def sweep(draft, **arguments):
    draft.sweep = arguments
    if "clock" in draft.tags and "duration" in arguments:  # One sample more, or fewer.
        period = DURATION / draft.count
        whole = [
            DURATION + np.sign(duration - DURATION) * period for duration in arguments["duration"]
        ]
        draft.sweep = arguments | {"duration": whole}


# Exports. Slots that are not equal are always resampled.


@feature("export", "OpenPulse", format="openpulse", conjugate=True)
@feature("export", "Bruker shape", format="bruker")
@feature("export", "coarse generator", format="awg", samples=1.5, bits=10, granularity=4)
@feature("export", "generator", format="awg")
def export(draft, samples=1, **options):
    """`samples` is how many the file has for each slot."""
    draft.export = options | {"rate": samples * draft.count / draft.model.slots.duration}


# Tags that make no sense together.
IMPOSSIBLE = [
    {"classical", "quantum"},
    {"no grid", "timed"},
    {"robust", "stateless"},
    *({"stepped", tag} for tag in ("drift with samples", "drift as a function", "coefficient map")),
    {"stepped", "phase"},  # A member's scale multiplies the phase there, and not its operators.
    {"stepped", "gate with a rest"},
    {"ODE", "stateless"},
    {"gate with a rest", "5 levels"},
    {"gate with a rest", "25 sparse levels"},
    {"gate with a rest", "noisy"},  # The model has no loss for it. tests/model/test_members.py has.
]
# The witness does not meet these, so a run may end before its first step.
OUT_OF_REACH = {"robust"}
# With all the tags of one of these, a run takes no step. Robust has dense matrices of 256 levels or
# more here, and needs thousands of propagations to find that 14 samples cannot meet its 254 rows.
TOO_HEAVY = [{"128 sparse levels", "robust"}]


class Refusal(NamedTuple):
    """With all these tags, these steps raise an `InputError` whose message matches `names`."""

    tags: frozenset
    steps: tuple
    names: str


def refusal(*tags, steps=("solve", "sweep", "shortest"), names):
    return Refusal(frozenset(tags), steps, names)


# All that the manual says is refused. Any other refusal is a failure, and so is a missing one.
REFUSALS = [
    # docs/systems.md
    refusal("loss", "drift as a function", steps=("build",), names="lossy"),
    # docs/robustness.md
    refusal("robust", "open", steps=("build",), names="Robust.*closed"),
    refusal("flow", "robust", names="flow.*robust"),
    refusal("flow", "worst case", names="flow.*worst_case"),
    refusal("Gauss-Newton", "worst case", names="gauss-newton.*worst case"),
    refusal("robust", "gate with a rest", steps=("build",), names="Robust.*(rest|closed)"),
    # docs/noise.md
    refusal("noisy", "no fidelity", steps=("build",), names="noise.*(objective|neither)"),
    refusal("noisy", "strong jumps and loss", steps=("build",), names="noise with strong decay"),
    refusal(
        "noise on a control", "coefficient map", steps=("build",), names="coefficients.*other slots"
    ),
    # docs/wave-packets.md, docs/odes.md
    refusal("stepped", "robust", steps=("build",), names="Robust with the system"),
    refusal("stepped", "noisy", steps=("build",), names="noise with the system"),
    refusal(
        "ODE", "linear", steps=("build",), names="Gate with|density matrices with|needs a state"
    ),
    refusal("ODE", "Gauss-Newton", names="gauss-newton"),
    refusal("absorbs", "Gauss-Newton", "of states", names="gauss-newton"),
    # docs/constraints.md
    refusal("flow", "bounded", names="flow.*bounds"),
    refusal("flow", "inequality", names="flow.*inequalities"),
    refusal("flow", "on each sample", names="flow.*(amplitude|slew|pointwise|ends)"),
    # docs/objectives.md
    refusal("Gauss-Newton", "bare function", names="gauss-newton.*function"),
    refusal("Gauss-Newton", "less a running cost", names="gauss-newton.*running cost"),
    refusal("Gauss-Newton", "strong jumps and loss", "of states", names="gauss-newton.*decay"),
    # docs/variables.md
    refusal("mapped", "envelope", steps=("build",), names="envelope with (Ansatz|Shaper)"),
    refusal("shaper", "uneven slots", steps=("build",), names="equally spaced"),
    refusal("shaper", steps=("shortest",), names="Shaper.*duration"),
    refusal("shaper", "stretches", steps=("sweep",), names="Shaper.*duration"),
    refusal("flow", "mapped", "span", names="flow.*span"),
    # docs/shortest.md
    refusal("flow", steps=("shortest",), names="flow.*shortest"),
    refusal("drift with samples", steps=("shortest",), names="drift.*samples"),
    refusal("no grid", steps=("shortest",), names="grid"),
    # docs/waveforms.md
    refusal("response", "uneven slots", steps=("build",), names="response.*different widths"),
    refusal(
        "coefficient map", "refined by request", steps=("build",), names="coefficients.*other slots"
    ),
    refusal(
        "clock", "fixed size", "stretches", steps=("sweep",), names="cannot trace|samples of shape"
    ),
    refusal("clock", "drift with samples", "stretches", steps=("sweep",), names="drift.*samples"),
    # docs/export.md
    refusal("no grid", steps=("export",), names="grid"),
]
