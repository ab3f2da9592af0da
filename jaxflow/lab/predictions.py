"""A model's predictions for all its settings side by side, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError
from jaxflow.lab.likelihoods import Values
from jaxflow.model.forms.variables import Variables
from jaxflow.model.problem import Problem, at_substeps, resolution_in, resolved
from jaxflow.module import on_host
from jaxflow.solvers.shapes import Vector

Model = Callable[[PyTree, PyTree], Problem | Scalar]

# Compiled code agrees with plain Python to this, in its substeps and in what the model reads.
_AGREES = 1e-7
# Plain Python is asked at so many evenly spread settings, and at the ends of the first numbers'.
_SPREAD = 3


class Predicted(NamedTuple):
    values: Values
    slopes: Float[np.ndarray, "measurements parameters"]


class Predictor:
    """The compiled code is kept for each model. A few settings in plain Python keep it honest.

    They say how many substeps are needed, and whether what the model reads has changed.
    """

    def __init__(self, model: Model, start: Variables, settings: PyTree) -> None:
        self.start = start
        self.settings = settings
        self._model = model
        self._latest: tuple[bytes, Predicted] | None = None
        self._substeps = 0
        leaves = jax.tree.leaves(settings)
        numbers = leaves[0].reshape(len(leaves[0]), -1)[:, 0].real
        spread = np.linspace(0, len(numbers) - 1, _SPREAD).astype(int)
        self._witnesses = np.union1d(spread, [numbers.argmin(), numbers.argmax()])
        self.is_right_at(start.flat)

    def __call__(self, flat: Vector) -> Predicted:
        if self._latest is None or self._latest[0] != flat.tobytes():
            self._latest = flat.tobytes(), self._compiled(flat)
        return self._latest[1]

    def is_right_at(self, flat: Vector) -> bool:
        """If it was not, it is now."""
        plain, counts = np.transpose([self._plainly(flat, n) for n in self._witnesses])

        def agrees() -> bool:
            self._latest = None
            return np.allclose(self(flat).values[self._witnesses], plain, _AGREES, _AGREES, True)

        if self._substeps and agrees():
            return True
        self._substeps = max(self._substeps, int(counts.max()))
        if not agrees():
            _predictions.instances.get.cache_clear()
            if not agrees():
                raise InputError(
                    "model: it gives other values when it is compiled. It must depend on its two "
                    "arguments alone, and draw no random numbers."
                )
        return False

    def _plainly(self, flat: Vector, number: int) -> tuple[float, int]:
        """The prediction at one setting, and the substeps that it needs."""
        setting = jax.tree.map(lambda leaf: leaf[number], self.settings)
        found = self._model(self.start.at(flat).tree, setting)
        if isinstance(found, Problem):
            found = resolved(found, found.guess)
            return float(found.value(found.guess)), max(1, resolution_in(found).substeps)
        if np.shape(found) != () or np.asarray(found).dtype.kind != "f":
            raise InputError(f"model: return a Problem or one real number, not {found!r:.60}.")
        return float(found), 1

    def _compiled(self, flat: Vector) -> Predicted:
        prediction = _Prediction(id(self._model), self._substeps, self._model)
        try:
            found = _predictions(self.start.at(flat), self.settings, prediction=prediction)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"model: JAX cannot trace it ({str(error).splitlines()[0]}). Write it with "
                "jax.numpy, and let no shape and no `if` depend on a parameter or a setting."
            ) from error
        return Predicted(*map(np.asarray, on_host(found)))


@dataclass(frozen=True)
class _Prediction:
    """It equals any other of the same model and substeps."""

    identity: int
    substeps: int
    model: Model = field(compare=False)

    def __call__(self, parameters: Variables, setting: PyTree) -> Scalar:
        found = self.model(parameters.tree, setting)
        if not isinstance(found, Problem):
            return jnp.asarray(found)
        if resolution_in(found).settles:
            found = at_substeps(found, self.substeps)
        return found.value(found.guess)


@Compiled
def _predictions(parameters: Variables, settings: PyTree, *, prediction: _Prediction) -> Predicted:
    each = jax.vmap(jax.value_and_grad(prediction), in_axes=(None, 0))
    values, slopes = each(parameters, settings)
    return Predicted(values, slopes.flat)
