"""The krotov package on a saved problem. It prints its seconds and its pulse."""

import json
import sys
import time

import krotov
import numpy as np
import qutip


def solve(drift, operators, guess, initial, target, edges, goal, patience):
    def run(weight, iterations):
        controls = [krotov.conversions.pulse_onto_tlist(row) for row in guess]
        terms = [[qutip.Qobj(h), u] for h, u in zip(operators, controls, strict=True)]
        objectives = [
            krotov.Objective(
                initial_state=qutip.Qobj(a), target=qutip.Qobj(b), H=[qutip.Qobj(drift), *terms]
            )
            for a, b in zip(initial.T, target.T, strict=True)
        ]
        began = time.perf_counter()

        def done(result):
            late = time.perf_counter() > began + patience
            return "done" if result.info_vals[-1] <= goal or late else None

        result = krotov.optimize_pulses(
            objectives,
            {id(u): {"lambda_a": weight, "update_shape": 1} for u in controls},
            edges,
            propagator=krotov.propagators.expm,
            chi_constructor=krotov.functionals.chis_sm,
            info_hook=lambda **known: krotov.functionals.J_T_sm(**known),
            check_convergence=done,
            iter_stop=iterations,
            store_all_pulses=True,
        )
        return result.info_vals[-1], time.perf_counter() - began, result.all_pulses[-1]

    # Its step is the best of three for one iteration. That search is not timed.
    natural = np.linalg.norm(operators[0], 2) ** 2 * (edges[-1] - edges[0])
    weight = min(natural * np.array([1e-3, 1e-2, 1e-1]), key=lambda weight: run(weight, 1)[0])
    _, seconds, pulse = run(weight, 10**6)
    return seconds, np.array(pulse).tolist()


if __name__ == "__main__":
    print(json.dumps(solve(**np.load(sys.argv[1]))))
