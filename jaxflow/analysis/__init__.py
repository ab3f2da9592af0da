"""The paper's five results as questions to ask of any problem or run, and `check`.

R1 is `conditioning`, R2 `ascent`, R3 `drift`, R4 `convergence` and R5 `step_limits`.
"""

from jaxflow.analysis.checks import check
from jaxflow.analysis.identities import ascent, drift
from jaxflow.analysis.rate import convergence
from jaxflow.analysis.spectrum import conditioning
from jaxflow.analysis.steps import step_limits

__all__ = ["ascent", "check", "conditioning", "convergence", "drift", "step_limits"]
