"""The signal of a Hamiltonian that changes within a slot."""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, padded
from jaxflow.compiling import Compiled
from jaxflow.dynamics.series import Coefficients
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Samples
from jaxflow.model.signals import magnus
from jaxflow.model.signals.base import AtSlots, AtSteps, Signal
from jaxflow.model.signals.held import HeldSignal
from jaxflow.model.signals.lines import Line
from jaxflow.model.signals.pieces import Layout, Rows, at_fractions
from jaxflow.model.signals.terms import DriveTerms
from jaxflow.module import Module, on_host
from jaxflow.solvers.shapes import Pulse

AtNodes = Float[AnyArray, "rows times"]
# What is added to each control as it arrives: at every node, or one value for all.
Offsets = Float[AnyArray, "controls #times"] | None


class Substeps(Module):
    """A grid's pieces, each in so many equal parts with the nodes of the Magnus rule."""

    layout: Layout = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def times_in_tail(self) -> int:
        return self.layout.in_tail * self.count * len(magnus.NODES)

    def at_nodes(self, rows: Rows) -> AtNodes:
        """Samples, held or interpolated as the pulse is. The tail is left out."""
        values = at_fractions(self.layout.polynomials(rows), magnus.fractions(self.count))
        return values.reshape(len(rows), -1)


class Driving(Module):
    """From the samples to the controls' coefficients at every node."""

    def __call__(self, pulse: Pulse, substeps: Substeps, offsets: Offsets) -> AtNodes:
        raise NotImplementedError


class ThroughLines(Driving):
    """Each control passes its line, if it has one, and then its drive's terms."""

    lines: tuple[Line | None, ...]
    terms: DriveTerms

    def __call__(self, pulse: Pulse, substeps: Substeps, offsets: Offsets) -> AtNodes:
        polynomials = substeps.layout.polynomials(pulse)
        sent = _with_tail(substeps.at_nodes(pulse), substeps)
        arriving = [
            sent[k] if line is None else line(polynomials[k], substeps.count)
            for k, line in enumerate(self.lines)
        ]
        return self.terms(arriving if offsets is None else jnp.stack(arriving) + offsets)


class MapAtNodes(Driving):
    """A coefficient map that acts at each time alone. It gets the nodes a pulse's many at once."""

    function: UserFunction
    times: Samples

    def __call__(self, pulse: Pulse, substeps: Substeps, offsets: Offsets) -> AtNodes:
        sent = _with_tail(substeps.at_nodes(pulse), substeps)
        if offsets is not None:
            sent = sent + offsets
        slots = pulse.shape[1]
        filled = jnp.pad(
            jnp.vstack([sent, self.times]), [(0, 0), (0, -len(self.times) % slots)], "edge"
        )
        blocks = filled.reshape(len(filled), -1, slots)
        found = jax.vmap(self.function.__call__, (1, 0), 1)(blocks[:-1], blocks[-1])
        return found.reshape(len(found), -1)[:, : len(self.times)]


class MapInSlots(Driving):
    """A coefficient map that may assume its slots. What it gives is held over each of them."""

    held: HeldSignal

    def __call__(self, pulse: Pulse, substeps: Substeps, offsets: Offsets) -> AtNodes:
        rows = replace(self.held, offsets=offsets)(pulse).T
        slots = pulse.shape[1]
        in_pulse = substeps.at_nodes(rows[:, :slots])
        if not substeps.layout.tail:
            return in_pulse
        in_tail = rows[:, slots:].repeat(substeps.times_in_tail // substeps.layout.tail, axis=1)
        return jnp.hstack([in_pulse, in_tail])


class ContinuousSignal(Signal):
    """Two steps for each substep, by the Magnus rule of order four.

    Attributes:
        known: the coefficients of the drift's terms that depend on time, at every node.
    """

    widths: Samples
    substeps: Substeps
    driving: Driving
    known: tuple[Samples, ...]
    offsets: Offsets = None

    def __call__(self, pulse: Pulse) -> Coefficients:
        return on_host(_coefficients(self, pulse))

    def at_nodes(self, pulse: Pulse) -> Float[Array, "operators times"]:
        return jnp.vstack([self.driving(pulse, self.substeps, self.offsets), *self.known])

    def at_slot_edges(self, path: AtSteps, slots: int) -> AtSlots:
        """A smooth pulse needs an even number of substeps for this: its edges halve its pieces."""
        return path[(self.substeps.layout.slot_edges * self._steps_in_a_piece).astype(int)]

    def time_average(self, values: Float[Array, " steps+1"]) -> Scalar:
        """From the edges of the substeps. Between its two halves, a state is only of order two."""
        widths = self.widths[:: self._steps_in_a_piece]
        return magnus.time_average(values[:: magnus.HALVES], self.substeps.count, widths)

    @property
    def _steps_in_a_piece(self) -> int:
        return magnus.HALVES * self.substeps.count


def shifted(signal: ContinuousSignal, more: Float[AnyArray, "controls #times"]) -> ContinuousSignal:
    return replace(signal, offsets=more if signal.offsets is None else signal.offsets + more)


@Compiled
def _coefficients(signal: ContinuousSignal, pulse: Pulse) -> Coefficients:
    return magnus.in_halves(signal.at_nodes(pulse)).T


def _with_tail(values: AtNodes, substeps: Substeps) -> AtNodes:
    return padded(values, values.shape[1] + substeps.times_in_tail)
