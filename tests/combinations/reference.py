"""The one model that every combination is held against, written from the manual.

It is NumPy and SciPy alone, and imports nothing of jaxflow. A pulse is shaped (controls, slots).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, PPoly, make_interp_spline
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

# A larger generator is applied to the states, and its exponential is never formed.
LARGEST_EXPONENTIAL = 32
# Derivatives by an error's strength are Cauchy's integrals, by so many points on such a circle.
CIRCLE_POINTS = 8
CIRCLE_RADIUS = 0.03
# A relative change of the samples, by which a quantity's sensitivity is measured.
NUDGE = 1e-6
# The size of a β by which H is differentiated.
SMALL = 1e-5
# Integrals over continuous time take Gauss's rule between any two breaks.
GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(20)
# A coefficient map is silent from so many slots after the pulse on.
ECHO = 1
ODE = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


@dataclass(frozen=True)
class Slots:
    """A time grid: its edges, the times at which functions are sampled, and its options."""

    edges: np.ndarray
    times: np.ndarray
    interpolation: str = "hold"
    tail: float = 0.0
    rate: float | None = None

    @classmethod
    def between(cls, edges):
        return cls(edges, (edges[:-1] + edges[1:]) / 2)

    @classmethod
    def around(cls, times):
        middles = (times[:-1] + times[1:]) / 2
        return cls(np.r_[times[0], middles, times[-1]], times)

    @property
    def widths(self):
        return np.diff(self.edges)

    @property
    def duration(self):
        return self.edges[-1] - self.edges[0]

    @property
    def fractions(self):
        return (self.times - self.edges[0]) / self.duration

    @property
    def is_smooth(self):
        return self.interpolation != "hold"

    @property
    def end(self):
        return self.edges[-1] + self.tail

    def stretched(self, duration):
        if self.rate:
            edges = np.arange(max(1, round(duration * self.rate)) + 1) / self.rate
            return replace(Slots.between(edges), tail=self.tail, rate=self.rate)
        factor = duration / self.duration
        return replace(self, edges=self.edges * factor, times=self.times * factor)

    def refitted(self, samples):
        """Samples of other equal slots, stretched onto these."""
        lines = make_interp_spline(np.linspace(0, 1, samples.shape[-1]), samples, 1, axis=-1)
        return lines(np.linspace(0, 1, len(self.times)))

    def with_tail_slots(self, end):
        """Held slots up to that time. The new ones last the mean time between samples."""
        on_nodes = self.times[0] == self.edges[0]
        period = self.duration / (len(self.times) - on_nodes)
        stop = self.edges[-1]
        later = (stop + period * np.arange(1, np.ceil((end - stop) / period - 1e-9) + 1)).clip(
            0, end
        )
        edges = np.r_[self.edges, later]
        return Slots(edges, np.r_[self.times, Slots.between(edges).times[len(self.times) :]])

    def waveform(self, samples, hold=False):
        """A piecewise polynomial in time. Before the start it is zero, and after the end too."""
        samples = samples.T
        knots = self.times if self.is_smooth else self.edges
        pieces = samples[None]
        if self.interpolation == "linear":
            pieces = np.stack([(np.diff(samples, axis=0).T / np.diff(knots)).T, samples[:-1]])
        if self.interpolation == "cubic":
            pieces = CubicSpline(knots, samples).c
        outside = np.zeros_like(pieces[:, :1])
        after = outside.copy()
        after[-1] = samples[-1] * hold
        knots = np.r_[knots[0] - 1, knots, knots[-1] + 1]
        return PPoly(np.concatenate([outside, pieces, after], axis=1), knots)

    def means(self, samples, over, hold=False):
        """A curve's means over other slots. After its end it is zero, or else held."""
        areas = self.waveform(samples, hold).antiderivative()(over.edges)
        return np.diff(areas.T) / over.widths

    def quadrature(self, samples):
        """The pulse's values, their times and their weights."""
        if not self.is_smooth:
            return samples, self.times, self.widths
        times, weights = gauss_rule(self.times)
        return self.waveform(samples)(times).T, times, weights


def gauss_rule(breaks):
    halves = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + halves * (1 + GAUSS_POINTS)).ravel(), (
        halves * GAUSS_WEIGHTS
    ).ravel()


@dataclass(frozen=True)
class Term:
    """coefficient(model, pulse) · operator, which a control's scale multiplies `power` times.

    The coefficient is a function of time. Where the slots are frozen, it is read at their samples.
    """

    operator: np.ndarray
    coefficient: Callable
    control: int
    power: int = 1


@dataclass(frozen=True)
class Member:
    """A variant of the system. `drift` replaces the constant one, and `own` fields of the model."""

    scales: np.ndarray
    drift: np.ndarray | None = None
    weight: float = 1.0
    own: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Noise:
    """`hamiltonian(evolution, β)` is a function of time. S is smooth on the whole band."""

    hamiltonian: Callable
    spectrum: Callable
    band: tuple


@dataclass(frozen=True)
class Line:
    """One line of a result's constraints: low ≤ measure(model, pulse) ≤ high.

    A limit is a number, an array or a function of time. With none, the guess's value is kept.
    One that reads the states may be off by `of_substeps` more in continuous time.
    """

    measure: Callable
    low: object = None
    high: object = None
    convex: bool = True
    tolerance: float = 1e-9
    of_substeps: float = 0.0

    def excess(self, model, values):
        """How far the worst of the values is beyond its limits."""
        times = model.slots.times
        low, high = (end(times) if callable(end) else end for end in (self.low, self.high))
        return max(0.0, np.max(low - values), np.max(values - high))


@dataclass
class Model:
    """A whole problem.

    Attributes:
        slots: those on which a pulse is played.
        own_slots: those on which it was solved. They differ in an export.
        varying: gives the drift's part that depends on time, as a function, from the model.
        varies: something changes within a slot, which continuous time would follow.
        is_stepped: jaxflow has no matrices for it, and so promises fewer digits.
        is_refined: time is continuous wherever that matters, and not frozen over each slot.
        kinks: the delays after each edge or sample at which a line's output bends.
        lacks_function: the drift is known by its samples alone, as after loading.
        of_states: J's terms, each a function of one member's `Evolution`.
        of_pulse: its other terms, each a function of the samples.
        starts: the projectors on the states that the objective starts from.
        goal: the kets that noise spoils, as columns.
        offsets: what is added to each control as it arrives.
        frozen: the samples that keep the guess's value.
        witness: a pulse that meets every convex constraint, while `is_witnessed`.
        is_mapped: the samples are computed from variables, and keep their bounds to round-off.
        spectrum: a shaper's, which every pulse must have.
    """

    slots: Slots = None
    own_slots: Slots = None
    drift: np.ndarray = None
    varying: Callable = lambda model: lambda t: 0
    varies: bool = False
    is_refined: bool = False
    is_stepped: bool = False
    kinks: tuple = (0.0,)
    lacks_function: bool = False
    terms: list[Term] = field(default_factory=list)
    jumps: list[np.ndarray] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)
    worst_case: bool = False
    of_states: list[Callable] = field(default_factory=list)
    of_pulse: list[Callable] = field(default_factory=list)
    starts: list[np.ndarray] = field(default_factory=list)
    goal: np.ndarray = None
    offsets: tuple = (0.0, 0.0, 0.0)
    noises: list[Noise] = field(default_factory=list)
    lines: dict[str, Line] = field(default_factory=dict)
    bounds: tuple = (-np.inf, np.inf)
    guess: np.ndarray = None
    frozen: list[int] = field(default_factory=list)
    witness: np.ndarray = None
    is_witnessed: bool = True
    is_mapped: bool = False
    spectrum: np.ndarray = None

    @property
    def is_continuous(self):
        return (self.is_refined and self.varies) or self.slots.is_smooth or self.slots.tail > 0

    @property
    def breaks(self):
        """The times between which the Hamiltonian is smooth."""
        slots = self.slots
        knots = slots.times if slots.is_smooth else slots.edges
        own = self.own_slots.with_tail_slots(slots.end)
        echoing = own.edges[: len(self.own_slots.edges) + ECHO]
        bends = np.add.outer(knots, self.kinks).ravel()
        times = np.r_[bends, echoing, self.own_slots.times, slots.end]
        times = np.sort(times.clip(max=slots.end))
        return times[np.diff(times, prepend=-np.inf) > 1e-11 * slots.duration]

    def of_time(self, function):
        """A function of time in the drift, as the problem knows it."""
        if not self.lacks_function:
            return function
        return self.slots.waveform(function(self.slots.times), hold=True)

    def evolutions(self, pulse):
        nominal = Member(np.ones(len(self.terms)))
        found = [
            Evolution(replace(self, **member.own), member, pulse)
            for member in self.members or [nominal]
        ]
        for evolution in found:
            evolution.peers = found
        return found

    def each_member(self, pulse):
        """J of each."""
        return np.array([evolution.objective() for evolution in self.evolutions(pulse)])

    def mean(self, values):
        return np.average(values, weights=[member.weight for member in self.members] or None)

    def total(self, values):
        """J, from that of each member."""
        return values.min() if self.worst_case else self.mean(values)

    def objective(self, pulse):
        return self.total(self.each_member(pulse))

    def samples(self, pulse):
        """What a function of the bare samples, or a subspace, is given."""
        return pulse if self.slots is self.own_slots else self.slots.means(pulse, self.own_slots)

    def size(self, measure, pulse):
        """About Σ |u ∂h/∂u| for h = measure(model, pulse), to which h's round-off is proportional.

        It is large where a pulse has grown without limit, or for a curvature on tiny slots.
        """
        signs = np.random.default_rng(0).choice([-1, 1], pulse.shape)
        change = measure(self, pulse * (1 + NUDGE * signs)) - measure(self, pulse)
        return np.max(abs(change)) / NUDGE

    def allows(self, pulse, tolerance):
        excesses = (line.excess(self, line.measure(self, pulse)) for line in self.lines.values())
        is_within_bounds = (pulse == pulse.clip(*self.bounds)).all()
        return is_within_bounds and all(excess <= tolerance for excess in excesses)

    def keeping_the_guess(self):
        """With the guess's value as the target of each constraint that has none."""
        lines = dict(self.lines)
        for name, line in self.lines.items():
            if line.low is None:
                value = line.measure(self, self.guess)
                lines[name] = replace(line, low=value, high=value)
        return replace(self, lines=lines)

    def stretched(self, duration):
        slots = self.slots.stretched(duration)
        frozen = self.frozen if len(slots.times) == len(self.slots.times) else []
        pulses = {"guess": slots.refitted(self.guess), "witness": slots.refitted(self.witness)}
        return replace(
            self, slots=slots, own_slots=slots, is_witnessed=False, frozen=frozen, **pulses
        )


class Evolution:
    """One member under one pulse.

    A path has states along its first axis: at every edge or, in continuous time, at Gauss's points.
    The final state comes last.
    """

    def __init__(self, model, member, pulse):
        self.model = model
        self.member = member
        self.pulse = pulse
        self.peers = [self]
        self.kept = {}
        self.scales = member.scales
        self.coefficients = [term.coefficient(model, pulse) for term in model.terms]
        self.varying = model.varying(model)
        self.drift = model.drift if member.drift is None else member.drift

    def hamiltonian(self, t, scale=1.0):
        parts = (
            (scale * self.scales[term.control]) ** term.power * coefficient(t) * term.operator
            for term, coefficient in zip(self.model.terms, self.coefficients, strict=True)
        )
        return self.drift + self.varying(t) + sum(parts)

    def objective(self):
        model = self.model
        of_pulse = sum(term(model.samples(self.pulse)) for term in model.of_pulse)
        of_states = sum(term(self) for term in model.of_states)
        return of_pulse + of_states - sum(map(self.loss, model.noises))

    def with_offsets(self, offsets):
        return Evolution(replace(self.model, offsets=offsets), self.member, self.pulse)

    def loss(self, noise):
        """The double integral of β's correlation with that of what it does to the goal's kets."""

        def closed(t, kets):
            hamiltonian = self.hamiltonian(t)
            return -0.5j * (hamiltonian + hamiltonian.conj().T) @ kets

        times, weights = gauss_rule(self.model.breaks)
        wholes = self._integrated(closed, np.eye(len(self.drift)))[:-1]
        ahead, behind = (noise.hamiltonian(self, beta) for beta in (SMALL, -SMALL))
        couplings = np.array([ahead(t) - behind(t) for t in times]) / (2 * SMALL)
        kets = self.model.goal / np.sqrt(self.model.goal.shape[1])
        changes = (wholes.conj().mT @ (couplings @ (wholes @ kets))).reshape(len(times), -1)
        changes -= np.outer(changes @ kets.ravel().conj(), kets.ravel())
        omega, shares = gauss_rule(np.linspace(*noise.band, 4))
        waves = weights * np.exp(1j * np.outer(omega, times))
        squares = (abs(waves.real @ changes) ** 2 + abs(waves.imag @ changes) ** 2).sum(1)
        return shares * noise.spectrum(omega) @ squares / (2 * np.pi)

    def image(self, matrix):
        """What the whole pulse makes of any matrix."""
        if self.model.jumps:
            return self._images(matrix)[-1]
        if "whole" not in self.kept:
            self.kept["whole"] = self.kets(np.eye(len(matrix)))[-1]
        return self.kept["whole"] @ matrix @ self.kept["whole"].conj().T

    def time_average(self, values):
        """Of values along a path."""
        slots = self.model.slots
        if self.model.is_continuous:
            return np.average(values[:-1], weights=gauss_rule(self.model.breaks)[1])
        return np.trapezoid(values, slots.edges) / slots.duration

    def kets(self, initial):
        """The path of a ket, or of several as columns."""
        return self._kets(self.hamiltonian, initial)

    def densities(self, initial):
        """The path of a density matrix."""
        if self.model.jumps:
            return self._images(initial)
        populations, kets = np.linalg.eigh(initial)
        present = populations > 1e-12
        path = self.kets(kets[:, present] * np.sqrt(populations[present]))
        return path @ path.conj().mT

    def overlaps(self, kets, targets):
        """⟨targetₐ|E(|ketₐ⟩⟨ketᵦ|)|targetᵦ⟩ for the channel E. Both are given as columns."""
        if not self.model.jumps:
            diagonal = np.sum(targets.conj() * self.kets(kets)[-1], axis=0)
            return np.outer(diagonal, diagonal.conj())
        count = kets.shape[1]
        overlaps = np.zeros((count, count), complex)
        for a, b in product(range(count), repeat=2):
            image = self._images(np.outer(kets[:, a], kets[:, b].conj()))[-1]
            overlaps[a, b] = targets[:, a].conj() @ image @ targets[:, b]
        return overlaps

    def error_exponents(self, drift=0.0, scale=0.0):
        """K₁ and K₂ of W = W₀ exp(εK₁ + ε²K₂), for H + ε·drift and controls times 1 + ε·scale."""
        identity = np.eye(len(self.drift))
        circle = CIRCLE_RADIUS * np.exp(2j * np.pi * np.arange(CIRCLE_POINTS) / CIRCLE_POINTS)

        def erring(error):
            return lambda t: self.hamiltonian(t, 1 + error * scale) + error * drift

        wholes = [self._kets(erring(error), identity)[-1] for error in circle]
        series = np.fft.fft(wholes, axis=0) / CIRCLE_POINTS
        back = self.kets(identity)[-1].conj().T
        first = back @ series[1] / CIRCLE_RADIUS
        second = back @ series[2] / CIRCLE_RADIUS**2
        return first, second - first @ first / 2

    def _kets(self, hamiltonian, initial):
        if self.model.is_continuous:
            return self._integrated(lambda t, kets: -1j * hamiltonian(t) @ kets, initial)
        return self._path((-1j * hamiltonian(t) for t in self._inside_slots), initial)

    def _images(self, matrix):
        jumps = self.model.jumps
        if not self.model.is_continuous:
            generators = (liouvillian(self.hamiltonian(t), jumps) for t in self._inside_slots)
            return self._path(generators, matrix.ravel()).reshape(-1, *matrix.shape)
        damping = sum(jump.conj().T @ jump for jump in jumps) / 2

        def lindblad(t, rho):
            decaying = -1j * self.hamiltonian(t) - damping
            return (
                decaying @ rho + rho @ decaying.conj().T + sum(c @ rho @ c.conj().T for c in jumps)
            )

        return self._integrated(lindblad, matrix)

    @property
    def _inside_slots(self):
        """The sample times, of which the last node alone lies on the far edge of its slot."""
        slots = self.model.slots
        return slots.times.clip(max=np.nextafter(slots.edges[-1], -np.inf))

    def _integrated(self, derivative, initial):
        path = [initial.astype(complex).ravel()]
        for first, last in pairwise(self.model.breaks):
            margin = 1e-10 * (last - first)

            def flat(t, y, inside=(first + margin, last - margin)):
                return derivative(np.clip(t, *inside), y.reshape(initial.shape)).ravel()

            times = np.r_[gauss_rule(np.array([first, last]))[0], last]
            path += [*solve_ivp(flat, (first, last), path.pop(), t_eval=times, **ODE).y.T]
        return np.reshape(path, (-1, *initial.shape))

    def _path(self, generators, initial):
        path = [initial.astype(complex)]
        for generator, width in zip(generators, self.model.slots.widths, strict=True):
            if len(initial) <= LARGEST_EXPONENTIAL:
                path.append(expm(width * generator) @ path[-1])
            else:
                path.append(expm_multiply(sparse.csr_array(width * generator), path[-1]))
        return np.array(path)


def liouvillian(hamiltonian, jumps):
    """Lindblad's generator, for a density matrix whose rows are laid end to end."""
    kron = np.kron if hamiltonian.size <= LARGEST_EXPONENTIAL else _sparse_kron
    identity = np.eye(len(hamiltonian))
    decaying = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
    coherent = kron(decaying, identity) + kron(identity, decaying.conj())
    return coherent + sum(kron(jump, jump.conj()) for jump in jumps)


def _sparse_kron(left, right):
    return sparse.kron(sparse.csr_array(left), sparse.csr_array(right), format="csr")


def low_pass(samples, widths, time_constant):
    """Each slot's mean of y, where τ dy/dt = u − y. It follows from y's change across the slot."""
    entering = 0.0
    means = []
    for u, width in zip(samples, widths, strict=True):
        change = (entering - u) * np.expm1(-width / time_constant)
        means.append(u - time_constant * change / width)
        entering += change
    return np.array(means)


def relaxed(waveform, time_constant):
    """The same y in continuous time. In each piece it is Σ (−τ)ᵏ u⁽ᵏ⁾ and a rest that decays."""
    knots = waveform.x
    pieces = [np.poly1d(column) for column in waveform.c.T]
    steady = [sum((-time_constant) ** k * p.deriv(k) for k in range(4)) for p in pieces]
    rests = [0.0]
    for k, width in enumerate(np.diff(knots)[:-1]):
        leaving = steady[k](width) + rests[k] * np.exp(-width / time_constant)
        rests.append(leaving - steady[k + 1](0))

    def output(t):
        k = np.searchsorted(knots[:-1], t, "right") - 1
        return steady[k](t - knots[k]) + rests[k] * np.exp((knots[k] - t) / time_constant)

    return output


def through_ramps(waveform, times, values):
    """A step response that starts at 0 is a sum of ramps, and a ramp answers with ∫u dt."""
    bends = np.diff(np.r_[0, np.diff(values) / np.diff(times), 0])
    area = waveform.antiderivative()
    return lambda t: bends @ area(t - times)


def moving_part(exponent, projectors):
    """An exponent less what only turns the phase of each projector's states, or misses them all."""
    others = np.eye(len(exponent)) - sum(projectors)
    phases = sum(p * np.trace(p @ exponent) / np.trace(p) for p in projectors)
    return exponent - phases - others @ exponent @ others
