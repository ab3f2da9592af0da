"""A problem in the making, stated twice: as jaxflow's arguments, and as the reference model."""

import zlib

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

import jaxflow as jf
from tests import reference as matrices
from tests.combinations.reference import Line, Model


class Draft:
    """What the features write on, in the order of their axes.

    Attributes:
        model: the reference. Constraints take their limits from its witness, so they can be met.
        system, problem, grid_options, export, sweep: the keywords of those objects and calls.
        phases: the controls that are a phase.
    """

    def __init__(self, case):
        self.tags = case.tags
        self.model = Model()
        self.system = {}
        self.problem = {"constraints": []}
        self.grid_options = {}
        self.export = {}
        self.sweep = {}
        self.method = None
        self.levels = None
        self.controls = None
        self.count = None
        self.is_sparse = False
        self.is_diagonal = False
        self.make_system = jf.System
        self.phases = []
        self.projects = False
        self._zero_rows = []
        self._fixed_rows = []
        for feature in case.features:
            # Each axis has its own numbers, so a case keeps them when a feature is taken out.
            self.random = np.random.default_rng([case.seed, zlib.crc32(feature.axis.encode())])
            feature.apply(self)

    def build(self):
        system = None if self.system is None else self.make_system(**self.system)
        arguments = {"guess": self.model.guess} | self.problem
        return jf.Problem(system=system, names=self.names, **arguments)

    @property
    def names(self):
        return [f"u{k}" for k in range(self.controls)]

    def operator(self, norm=1.0):
        """A random Hermitian matrix. A sparse one couples neighbouring levels only."""
        matrix = matrices.hermitian(self.random, self.levels)
        if self.is_diagonal:
            matrix = np.diag(matrix.diagonal())
        elif self.is_sparse:
            matrix = np.triu(np.tril(matrix, 1), -1)
        return matrix * norm / np.linalg.norm(matrix, 2)

    def given(self, matrix):
        """As the user would give it."""
        return sparse.csr_array(matrix) if self.is_sparse else matrix

    def kets(self, count):
        """Random orthonormal columns, within the lowest levels so that they can be connected."""
        used = max(count, min(self.levels, 4))
        return np.eye(self.levels, used) @ self.unitary(used)[:, :count]

    def unitary(self, size):
        return np.linalg.eigh(matrices.hermitian(self.random, size))[1]

    def wave(self):
        """A random smooth pulse."""
        harmonics = np.cos(np.pi * np.outer(np.arange(4), self.model.slots.fractions))
        return self.random.normal(size=(self.controls, len(harmonics))) @ harmonics / 2

    def confine(self, rows):
        """Move the witness to where rows · u = 0 for each control, and the guess along with it."""
        self._zero_rows.extend(rows)
        allowed = null_space(np.array(self._zero_rows))
        witness = self.model.witness @ allowed @ allowed.T
        if self._fixed_rows:
            fixed = np.array(self._fixed_rows)
            missing = (self.model.witness - witness) @ fixed.T
            witness = witness + missing @ np.linalg.pinv(fixed @ allowed).T @ allowed.T
        self.model.guess = self.model.guess + witness - self.model.witness
        self.model.witness = witness

    def fix(self, rows):
        """Keep rows · u of the witness as it is, wherever that is confined later."""
        self._fixed_rows.extend(rows)

    def at_witness(self, measure):
        return measure(self.model, self.model.witness)

    def hold(self, constraint, lines):
        """Add a constraint, with the lines that it has in a result, by their names."""
        self.problem["constraints"].append(constraint)
        self.model.lines |= lines

    def hold_equal(self, kind, name, measure, convex=True):
        """Add `kind(equals=…)`, at the witness's value."""
        value = self.at_witness(measure)
        self.hold(kind(equals=value, name=name), {name: Line(measure, value, value, convex)})

    def hold_below(self, kind, name, measure, convex=True):
        """Add `kind(at_most=…)`, a little above the witness's greatest value."""
        most = np.max(self.at_witness(measure)) + 0.02
        self.hold(kind(at_most=most, name=name), {name: Line(measure, -np.inf, most, convex)})
