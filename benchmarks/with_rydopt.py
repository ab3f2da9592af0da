"""The CZ gate of rydopt's README, optimised so many times. It prints its seconds and its result."""

import contextlib
import json
import sys
import time

import numpy as np
import rydopt as ro

gate = ro.gates.TwoQubitGate(phi=None, theta=np.pi, Vnn=float("inf"), decay=0.0)
ansatz = ro.pulses.SinglePhotonPulseAnsatz(
    detuning_ansatz=ro.pulses.Const(), phase_ansatz=ro.pulses.SinCrab(2)
)
guess = ro.pulses.PulseParams(duration=7.0, detuning_params=[0.0], phase_params=[0.0, 0.0])

seconds = []
for _ in range(int(sys.argv[1])):
    began = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        result = ro.optimization.optimize(gate, ansatz, guess, tol=1e-10)
    seconds.append(time.perf_counter() - began)
found = {"duration": float(np.ravel(result.params[0])[0]), "gap": float(result.infidelity)}
print(json.dumps(found | {"seconds": seconds}))
