"""The one model that every combination is held against, written from the manual.

It is NumPy and SciPy alone, and imports nothing of jaxflow. A pulse is shaped (controls, slots).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

# A larger generator is applied to the states, and its exponential is never formed.
LARGEST_EXPONENTIAL = 32
# Derivatives by an error's strength are Cauchy's integrals, by so many points on such a circle.
CIRCLE_POINTS = 8
CIRCLE_RADIUS = 0.03
# A relative change of the samples, by which a quantity's sensitivity is measured.
NUDGE = 1e-6


@dataclass(frozen=True)
class Slots:
    """A time grid: its edges, and the times at which functions are sampled."""

    edges: np.ndarray
    times: np.ndarray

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

    def stretched(self, duration):
        factor = duration / self.duration
        return Slots(self.edges * factor, self.times * factor)

    def means(self, samples, over, hold=False):
        """A stepped curve's means over other slots. After its end it is zero, or else held."""
        stops = np.r_[self.edges[1:-1], np.inf if hold else self.edges[-1]]
        overlaps = np.minimum.outer(stops, over.edges[1:])
        overlaps -= np.maximum.outer(self.edges[:-1], over.edges[:-1])
        return samples @ overlaps.clip(0) / over.widths


@dataclass(frozen=True)
class Term:
    """coefficient(model, pulse) · operator, which a control's scale multiplies `power` times."""

    operator: np.ndarray
    coefficient: Callable
    control: int
    power: int = 1


@dataclass(frozen=True)
class Member:
    """A variant of the system. `drift` replaces the constant one."""

    scales: np.ndarray
    drift: np.ndarray | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Line:
    """One line of a result's constraints: low ≤ measure(model, pulse) ≤ high.

    A limit is a number, an array or a function of time. With none, the guess's value is kept.
    """

    measure: Callable
    low: object = None
    high: object = None
    convex: bool = True
    tolerance: float = 1e-9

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
        varying: gives the drift's part that depends on time, for each slot, from the model.
        of_states: J's terms, each a function of one member's `Evolution`.
        of_pulse: its other terms, each a function of the samples.
        frozen: the samples that keep the guess's value.
        witness: a pulse that meets every convex constraint, while `is_witnessed`.
        is_mapped: the samples are computed from variables, and keep their bounds to round-off.
        spectrum: a shaper's, which every pulse must have.
    """

    slots: Slots = None
    own_slots: Slots = None
    drift: np.ndarray = None
    varying: Callable = lambda model: 0
    terms: list[Term] = field(default_factory=list)
    jumps: list[np.ndarray] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)
    worst_case: bool = False
    of_states: list[Callable] = field(default_factory=list)
    of_pulse: list[Callable] = field(default_factory=list)
    lines: dict[str, Line] = field(default_factory=dict)
    bounds: tuple = (-np.inf, np.inf)
    guess: np.ndarray = None
    frozen: list[int] = field(default_factory=list)
    witness: np.ndarray = None
    is_witnessed: bool = True
    is_mapped: bool = False
    spectrum: np.ndarray = None

    def evolutions(self, pulse):
        nominal = Member(np.ones(len(self.terms)))
        return [Evolution(self, member, pulse) for member in self.members or [nominal]]

    def each_member(self, pulse):
        """J of each."""
        shared = sum(term(self.samples(pulse)) for term in self.of_pulse)
        own = [sum(term(each) for term in self.of_states) for each in self.evolutions(pulse)]
        return shared + np.array(own)

    def mean(self, values):
        return np.average(values, weights=[member.weight for member in self.members] or None)

    def total(self, values):
        """J, from that of each member."""
        return values.min() if self.worst_case else self.mean(values)

    def objective(self, pulse):
        return self.total(self.each_member(pulse))

    def samples(self, pulse):
        """What a function of the bare samples, or a subspace, is given."""
        return self.slots.means(pulse, self.own_slots)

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
        return replace(self, slots=slots, own_slots=slots, is_witnessed=False)


class Evolution:
    """One member under one pulse. A path has the state at every edge along its first axis."""

    def __init__(self, model, member, pulse):
        self.model = model
        self.driven = [
            (term, self._driven(term, member.scales[term.control], pulse)) for term in model.terms
        ]
        self.drift = model.drift if member.drift is None else member.drift

    def _driven(self, term, scale, pulse):
        return scale**term.power * term.coefficient(self.model, pulse)

    def hamiltonians(self, scale=1.0):
        parts = (
            np.multiply.outer(scale**term.power * coefficient, term.operator)
            for term, coefficient in self.driven
        )
        return self.drift + self.model.varying(self.model) + sum(parts)

    def kets(self, initial):
        """The path of a ket, or of several as columns."""
        return self._path(-1j * self.hamiltonians(), initial)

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
        erring = (self.hamiltonians(1 + error * scale) + error * drift for error in circle)
        wholes = [self._path(-1j * hamiltonians, identity)[-1] for hamiltonians in erring]
        series = np.fft.fft(wholes, axis=0) / CIRCLE_POINTS
        back = self.kets(identity)[-1].conj().T
        first = back @ series[1] / CIRCLE_RADIUS
        second = back @ series[2] / CIRCLE_RADIUS**2
        return first, second - first @ first / 2

    def _images(self, matrix):
        generators = (liouvillian(h, self.model.jumps) for h in self.hamiltonians())
        return self._path(generators, matrix.ravel()).reshape(-1, *matrix.shape)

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


def moving_part(exponent, projectors):
    """An exponent less what only turns the phase of each projector's states, or misses them all."""
    others = np.eye(len(exponent)) - sum(projectors)
    phases = sum(p * np.trace(p @ exponent) / np.trace(p) for p in projectors)
    return exponent - phases - others @ exponent @ others
