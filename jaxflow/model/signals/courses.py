"""The signal of a system without matrices, which reads the controls at any time."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.dynamics.stepped.base import Courses
from jaxflow.model.grid import Samples
from jaxflow.model.signals import magnus
from jaxflow.model.signals.base import AtSlots, AtSteps, Signal
from jaxflow.model.signals.continuous import ContinuousSignal
from jaxflow.model.signals.held import HeldSignal
from jaxflow.module import on_host
from jaxflow.solvers.shapes import Pulse


class CourseSignal(Signal):
    """Each control as a polynomial over each substep. A step is a slot, a piece or half of one.

    Attributes:
        substeps: how many each step has.
    """

    widths: Samples
    source: HeldSignal | ContinuousSignal
    substeps: int = eqx.field(static=True)

    @classmethod
    def of(cls, source: HeldSignal | ContinuousSignal, substeps: int) -> "CourseSignal":
        """With so many substeps in each slot or piece."""
        if isinstance(source, HeldSignal):
            return cls(source.widths, source, substeps)
        # The edges of a smooth pulse's slots halve its pieces.
        if source.substeps.layout.powers > 1 and substeps % 2 == 0:
            substeps //= 2
        halves = magnus.HALVES * substeps
        return cls(halves * source.widths[::halves], source, substeps)

    def __call__(self, pulse: Pulse) -> Courses:
        if isinstance(self.source, HeldSignal):
            return self.source(pulse)[:, None, None]
        return on_host(_cubics(self, pulse))

    def at_slot_edges(self, path: AtSteps, slots: int) -> AtSlots:
        if isinstance(self.source, HeldSignal):
            return path
        pieces = self.source.substeps
        return path[(pieces.layout.slot_edges * (pieces.count // self.substeps)).astype(int)]

    def time_average(self, values: Float[Array, " edges"]) -> Scalar:
        """From the edges of the substeps."""
        return magnus.time_average(values, self.substeps, self.widths)


@Compiled
def _cubics(signal: CourseSignal, pulse: Pulse) -> Courses:
    assert isinstance(signal.source, ContinuousSignal)
    values = signal.source.at_nodes(pulse).reshape(
        len(pulse), -1, signal.substeps, len(magnus.NODES)
    )
    return (values @ magnus.TO_POWERS).transpose(1, 2, 3, 0)
