"""qutip-qtrl, set up for unitary dynamics with exact gradients and L-BFGS-B.

As a script it solves a saved state transfer without importing JAX, for the whole-process time.
"""

import json
import sys

import numpy as np
import qutip
from qutip_qtrl import pulseoptim


def optimiser(drift, operators, initial, target, widths, **options):
    return pulseoptim.create_pulse_optimizer(
        qutip.Qobj(drift),
        [qutip.Qobj(operator) for operator in operators],
        qutip.Qobj(initial),
        qutip.Qobj(target),
        tau=np.array(widths),
        dyn_type="UNIT",
        fid_params={"phase_option": "PSU"},
        # Its error is 1 − √J. The other tests are made too strict to stop it short of that.
        min_grad=1e-20,
        method_params={"accuracy_factor": 1},
        **{"fid_err_targ": 5e-9, "max_wall_time": 600} | options,
    )


def value_and_gradient(dynamics, amplitudes):
    """J and ∂J/∂u, shaped (controls, slots), computed afresh."""
    dynamics.update_ctrl_amps(amplitudes.T.copy())
    dynamics.flag_system_changed()
    root = 1 - dynamics.fid_computer.get_fid_err()
    return root**2, -2 * root * dynamics.fid_computer.get_fid_err_gradient().T


def solve(drift, operator, initial, target, widths, guess):
    """The pulse with 1 − J ≤ 1e-8. The control is scaled to be of order 1."""
    scale = np.abs(guess).max()
    search = optimiser(drift, [scale * operator], initial, target, widths)
    search.dynamics.initialize_controls(guess.T / scale)
    return search.run_optimization().final_amps.T * scale


if __name__ == "__main__":
    print(json.dumps(solve(**np.load(sys.argv[1])).tolist()))
