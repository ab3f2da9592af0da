"""The public names."""

from jaxflow.errors import InputError, Notice
from jaxflow.files.problems.loading import load_problem
from jaxflow.files.pulses.masks import read_mask
from jaxflow.files.pulses.reading import read_pulse
from jaxflow.files.units import convert
from jaxflow.lab.calibration import Calibration, calibrate
from jaxflow.lab.fitting import fit
from jaxflow.methods import LBFGS, Auto, Flow, GaussNewton, Optax
from jaxflow.model.constraints.integrals import (
    Area,
    CarrierArea,
    Constraint,
    Fluence,
    Integral,
    SpectralNull,
)
from jaxflow.model.constraints.robust import Robust
from jaxflow.model.constraints.samplewise import Amplitude, Ends, Pointwise, Slew
from jaxflow.model.constraints.subspaces import BandLimit, Basis, Spline
from jaxflow.model.drives import Drive
from jaxflow.model.forms.ansatz import Ansatz
from jaxflow.model.forms.shaper import Shaper
from jaxflow.model.gates import Gate
from jaxflow.model.grid import Grid
from jaxflow.model.members import Member
from jaxflow.model.noise.sources import Noise
from jaxflow.model.objectives import (
    Observable,
    RunningCost,
    StateFunction,
    StateTransfer,
    SumOfSquares,
)
from jaxflow.model.problem import Problem
from jaxflow.model.stepped.odes import ODE
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.system import System
from jaxflow.model.values import ConstraintValue, Evaluation, Units
from jaxflow.runs.loading import load
from jaxflow.runs.progress import Progress
from jaxflow.runs.shortest import shortest
from jaxflow.runs.solution import Solution
from jaxflow.runs.solve import solve
from jaxflow.runs.sweep import sweep
from jaxflow.runs.sweep_result import Sweep
from jaxflow.solvers.history import History
