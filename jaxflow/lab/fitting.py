"""Fit a model's parameters to measurements."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import ArrayLike, Bool, Float, PyTree

from jaxflow.errors import InputError, Notice
from jaxflow.inputs import require_float64
from jaxflow.lab.fits import Fit, names_of
from jaxflow.lab.likelihoods import Binomial, Likelihood, Normal, Unweighted, Values
from jaxflow.lab.predictions import Model, Predictor
from jaxflow.model.forms.variables import Variables
from jaxflow.solvers.shapes import Vector

Square = Float[np.ndarray, "parameters parameters"]
Flags = Bool[np.ndarray, " parameters"]

# A doubtful fit is begun again from starts that are off by these shares of the parameters' sizes.
_RESTARTS = np.geomspace(0.02, 0.6, 24)
# One is followed to its end if least squares take χ² below this share of the best.
_PROMISING = 0.99
# In units where each parameter alone has an error of 1, the data do not see a combination whose
# error is above the first number, and hardly see one above the second.
_UNSEEN = 1e7
_HARDLY_SEEN = 100
# A parameter is in such a combination if it has this share of the largest entry.
_INVOLVED = 1e-3
_MAINLY_INVOLVED = 0.2
# A parameter does nothing if a change by its own size moves the residuals by less than this.
_IDLE = 1e-8
# A frequency may be known to twelve digits.
_LEAST_STEP = 1e-14


def fit(
    model: Model,
    start: PyTree,
    settings: PyTree,
    measured: ArrayLike,
    *,
    errors: ArrayLike | None = None,
    shots: ArrayLike | None = None,
) -> Fit:
    """The parameters with which a model predicts the measurements best, and their errors.

    A `Notice` says if the model does not fit, or if the data cannot tell some parameters apart.

    Args:
        model: `model(parameters, setting)` gives a `Problem`, whose J at its guess is the
            prediction; or that number itself. JAX traces it, with all settings side by side.
        start: the parameters from which to search, as any pytree of numbers.
        settings: an array or a pytree, with one entry along its first axis for each measurement.
        measured: the values, in J's units. NaN is a missing one.
        errors: their standard errors, as one number or one for each. The fit is by least squares.
        shots: in place of `errors`, how many trials each value is a fraction of. The likelihood
            is binomial. With neither, the residuals show one error for all.

    Examples:
        >>> def rabi(parameters, duration):
        ...     return jf.Problem(
        ...         system=jf.System(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]]),
        ...         grid=jf.Grid.slots(0, duration, 1),
        ...         objective=jf.StateTransfer([1, 0], [0, 1]),
        ...         guess=parameters["rate"],
        ...     )
        >>> times = np.linspace(0.1, 10, 20)
        >>> found = jf.fit(rabi, {"rate": 1.0}, times, np.sin(0.55 * times) ** 2, errors=0.01)
        >>> print(f"{found.parameters['rate']:.3f} ± {found.errors['rate']:.3f}")
        1.100 ± 0.001
    """
    require_float64()
    if not callable(model):
        raise InputError("model: give a function of the parameters and a setting.")
    first = _as_start(start)
    values = _as_values(measured)
    known = ~np.isnan(values)
    settings = jax.tree.map(lambda leaf: leaf[known], _as_settings(settings, len(values)))
    likelihood = _likelihood(values, known, settings, errors, shots)
    least = len(first.flat) + isinstance(likelihood, Unweighted)
    if known.sum() < least:
        raise InputError(f"measured: the fit needs at least {least} values, not {known.sum()}.")

    search = _Search(Predictor(model, first, settings), likelihood)
    best = search.best()
    while not search.predictor.is_right_at(best.flat):
        best = search.descended(best.flat)
    notices = tuple(best.notices(names_of(first)))
    for notice in notices:
        warnings.warn(notice, Notice, 2)
    return Fit(
        chi2=best.chi2,
        degrees_of_freedom=best.freedom,
        covariance=best.doubt.covariance * best.variance,
        settings=settings,
        measured=likelihood.measured,
        predicted=best.predicted,
        residuals=-likelihood.residuals(best.predicted) / (np.sqrt(best.variance) or 1),
        notices=notices,
        _variables=first.at(best.flat),
    )


class _Doubt(NamedTuple):
    """The inverse of Fisher's information, and the parameters that the data do not decide."""

    covariance: Square
    idle: Flags
    unseen: Flags
    hardly_seen: Flags

    @classmethod
    def of(cls, slopes: Float[np.ndarray, "measurements parameters"], sizes: Vector) -> _Doubt:
        lengths = np.linalg.norm(slopes, axis=0)
        idle = lengths * sizes <= _IDLE * (lengths * sizes).max()
        scales = np.where(idle, 0, 1 / np.where(idle, 1, lengths))
        _, strengths, axes = np.linalg.svd(slopes * scales, full_matrices=False)
        is_seen = strengths > 1 / _UNSEEN
        shares = abs(axes) / abs(axes).max(1, keepdims=True)
        unseen = (shares[~is_seen] > _INVOLVED).any(0)
        is_weak = is_seen & (strengths < 1 / _HARDLY_SEEN)
        root = axes[is_seen] / strengths[is_seen, None] * scales
        covariance = np.where(unseen[:, None] | unseen, np.nan, root.T @ root)
        covariance[unseen, unseen] = np.inf
        return cls(covariance, idle, unseen & ~idle, (shares[is_weak] > _MAINLY_INVOLVED).any(0))


class _Optimum(NamedTuple):
    """Where one descent ended. `variance` is that of a residual."""

    flat: Vector
    predicted: Values
    chi2: float
    freedom: int
    variance: float
    doubt: _Doubt
    misfit: str | None
    has_converged: bool

    @property
    def is_doubtful(self) -> bool:
        """A parameter that does nothing may be at a saddle, as a detuning of 0 often is."""
        return bool(self.misfit or self.doubt.idle.any() or not self.has_converged)

    def notices(self, names: tuple[str, ...]) -> list[str]:
        def listed(flags: Flags) -> str:
            return ", ".join(np.array(names)[flags])

        doubt = self.doubt
        found = {
            f"the model does not fit: {self.misfit}. Do not trust the errors. Try another start, "
            "add what the model lacks, or check the data's errors.": self.misfit,
            "the search had not converged when it ended. Go on from here.": not self.has_converged,
            f"the data say nothing of {listed(doubt.idle)}: there the prediction has no slope. "
            "Measure at other settings, or fix the value.": doubt.idle.any(),
            f"the data cannot tell {listed(doubt.unseen)} apart, so their errors are infinite. "
            "Fix one, or measure something that separates them.": doubt.unseen.any(),
            f"the data can hardly tell {listed(doubt.hardly_seen)} apart: their errors are large, "
            "and go together.": doubt.hardly_seen.any(),
        }
        return [f"fit: {notice}" for notice, holds in found.items() if holds]


class _Search:
    """Trust-region descents of χ². `sizes` are those of the start's parameters."""

    def __init__(self, predictor: Predictor, likelihood: Likelihood) -> None:
        self.predictor = predictor
        self.likelihood = likelihood
        start = abs(predictor.start.flat)
        self.sizes = np.where(start > 0, start, start[start > 0].min(initial=1))

    def best(self) -> _Optimum:
        start = self.predictor.start.flat
        if not self._is_finite(start):
            raise InputError(
                "model: at the start, a prediction or its derivative is not finite. Try the model "
                "alone at each setting: compiled code gives NaN where it would raise an error."
            )
        near, least = self._approached(start)
        best = self.descended(near)
        random = np.random.default_rng(0)
        for share in _RESTARTS:
            other = start + share * self.sizes * random.normal(size=len(start))
            if not (best.is_doubtful and self._is_finite(other)):
                continue
            near, chi2 = self._approached(other)
            if chi2 < _PROMISING * least:
                least = chi2
                found = self.descended(near)
                best = found if found.chi2 < best.chi2 - found.variance else best
        return best

    def descended(self, start: Vector) -> _Optimum:
        likelihood = self.likelihood
        flat, has_converged = self._least_squares(likelihood, start)
        values, slopes = self.predictor(flat)
        freedom = len(values) - len(start)
        return _Optimum(
            flat=flat,
            predicted=values,
            chi2=likelihood.chi2(values),
            freedom=freedom,
            variance=likelihood.variance(values, freedom),
            doubt=_Doubt.of(slopes / likelihood.errors(values)[:, None], self.sizes),
            misfit=likelihood.misfit(values, freedom),
            has_converged=has_converged,
        )

    def _approached(self, start: Vector) -> tuple[Vector, float]:
        """The optimum of the rough likelihood, and its χ²."""
        rough = self.likelihood.rough
        flat, _ = self._least_squares(rough, start)
        return flat, rough.chi2(self.predictor(flat).values)

    def _least_squares(self, likelihood: Likelihood, start: Vector) -> tuple[Vector, bool]:
        """SciPy's tests for the end are not blind to units, so it gets shares of the sizes."""

        def residuals(shares: Vector) -> Values:
            flat = shares * self.sizes
            failure = 0 if self._is_finite(flat) else np.nan
            return likelihood.residuals(self.predictor(flat).values) + failure

        def jacobian(shares: Vector) -> Float[np.ndarray, "measurements parameters"]:
            values, slopes = self.predictor(shares * self.sizes)
            return likelihood.slopes(values)[:, None] * slopes * self.sizes

        found = scipy.optimize.least_squares(
            residuals, start / self.sizes, jacobian, x_scale=1.0, xtol=_LEAST_STEP, gtol=None
        )
        return found.x * self.sizes, found.success

    def _is_finite(self, flat: Vector) -> bool:
        return all(np.isfinite(part).all() for part in self.predictor(flat))


def _as_start(start: PyTree) -> Variables:
    try:
        return Variables.of(start)
    except InputError as error:
        raise InputError(str(error).replace("variables", "start", 1)) from None


def _as_values(measured: ArrayLike) -> Values:
    values = np.asarray(measured)
    if values.dtype.kind not in "fiub" or values.ndim != 1 or np.isinf(values).any():
        raise InputError("measured: give a list of real numbers, with NaN for a missing one.")
    return values.astype(float)


def _as_settings(settings: PyTree, count: int) -> PyTree:
    def is_array(node: object) -> bool:
        """A list of numbers is one. A list of dictionaries is not."""
        return isinstance(node, list) and all(np.isscalar(x) for x in jax.tree.leaves(node))

    arrays = jax.tree.map(np.asarray, settings, is_leaf=is_array)
    leaves = jax.tree.leaves(arrays)
    if not leaves or any(x.dtype.kind not in "fiubc" or x.shape[:1] != (count,) for x in leaves):
        raise InputError(
            f"settings: give an array of numbers, or a dictionary of them, with {count} entries "
            "along the first axis: one for each measurement."
        )
    return arrays


def _likelihood(
    values: Values,
    known: Flags,
    settings: PyTree,
    errors: ArrayLike | None,
    shots: ArrayLike | None,
) -> Likelihood:
    def for_each(given: ArrayLike | None, key: str) -> Values:
        array = np.asarray(given)
        if array.dtype.kind not in "fiu" or array.shape not in ((), values.shape):
            raise InputError(
                f"{key}: give one number, or one for each of the {len(values)} values."
            )
        array = np.broadcast_to(array, values.shape)[known].astype(float)
        if not (np.isfinite(array) & (array > 0)).all():
            cure = " For counts, give `shots` in their place." * (key == "errors")
            raise InputError(f"{key}: each must be finite and above 0.{cure}")
        return array

    measured = values[known]
    if shots is None and errors is None:
        firsts = [leaf[(slice(None), *[0] * (leaf.ndim - 1))] for leaf in jax.tree.leaves(settings)]
        return Unweighted(measured, np.lexsort(np.real(firsts)))
    if shots is None:
        return Normal(measured, for_each(errors, "errors"))
    if errors is not None:
        raise InputError("errors: the shots say what they are. Give one of the two.")
    trials = for_each(shots, "shots")
    if (trials % 1).any():
        raise InputError("shots: give whole numbers.")
    if ((measured < 0) | (measured > 1)).any():
        raise InputError("measured: with shots, give fractions from 0 to 1, and not counts.")
    return Binomial(measured, trials)
