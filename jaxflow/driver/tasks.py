"""A problem as the solvers see it, and the pulses that they start from."""

from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float

from jaxflow.driver.conditioning import untangled
from jaxflow.model.problem import Problem, Pulse
from jaxflow.model.score import Gradient
from jaxflow.model.subspaces import Subspace
from jaxflow.solvers.task import Task

_TASKS: WeakKeyDictionary[Problem, dict[Any, Task]] = WeakKeyDictionary()


def task_of(problem: Problem, paper_metric: bool, gradient: Gradient = "autodiff") -> Task:
    """The task with the paper's metric √(S/w), or with one that is blind to units."""
    tasks = _TASKS.setdefault(problem, {})
    if (paper_metric, gradient) not in tasks:
        tasks[paper_metric, gradient] = _build(problem, paper_metric, gradient)
    return tasks[paper_metric, gradient]


def placed(problem: Problem, task: Task, device: Any) -> Task:
    """One of the problem's tasks on a device, where it stays as long as the problem lives."""
    tasks = _TASKS[problem]
    if (id(task), device) not in tasks:
        tasks[id(task), device] = jax.device_put(task, device)
    return tasks[id(task), device]


def admitted(problem: Problem, pulse: Pulse) -> Float[np.ndarray, " values"]:
    """The pulse, flattened, after moving it into the bounds and the subspaces."""
    rows = np.clip(np.reshape(pulse, problem.envelope.shape), *problem.bounds.T[..., None])
    for subspace in problem._conditions.subspaces:
        if not _is_bounded(problem, subspace):
            k = subspace.control
            rows[k] = subspace.nearest(rows[k], problem.envelope[k])
    return rows.ravel()


def nudged(problem: Problem, pulse: Pulse, size: float, *seed: int) -> Float[np.ndarray, " values"]:
    """The pulse plus seeded noise of about `size` times its own amplitude.

    The noise is a few slow waves and the drift's resonances. White noise would mostly miss the
    system, and stay in the result.
    """
    random, grid = np.random.default_rng(seed), problem.grid
    frequencies = np.pi / grid.duration * np.arange(min(6, len(grid)))
    if problem._physics:
        frequencies = np.append(frequencies, problem._physics.resonances)
    rows = np.reshape(pulse, problem.envelope.shape)
    noise = random.normal(size=rows.shape) * (1 if len(grid) <= 16 else 0)
    for frequency in frequencies:
        sizes, phases = random.normal(size=(len(rows), 1)), random.uniform(size=(len(rows), 1))
        noise += sizes * np.cos(frequency * (grid.times - grid.start) + 2 * np.pi * phases)
    noise *= problem.envelope
    amplitudes = np.maximum(_rms(rows), np.pi * problem._radians)
    amplitudes = np.minimum(amplitudes, np.ptp(problem.bounds, axis=1) / 2)
    factors = size * amplitudes / np.where(noise.any(axis=1), _rms(noise), 1)
    return admitted(problem, rows + factors[:, None] * noise)


def outward(problem: Problem, far: bool) -> Pulse:
    """The guess with each bounded control at the middle of its bounds, or at the larger one."""
    rows = np.array(problem.guess).reshape(problem.envelope.shape)
    for row, envelope, ends in zip(rows, problem.envelope, problem.bounds, strict=True):
        if np.isfinite(ends).all():
            row[envelope > 0] = max(ends, key=abs) if far else ends.mean()
    return rows


def _build(problem: Problem, paper_metric: bool, gradient: Gradient) -> Task:
    grid, envelope, radians = problem.grid, problem.envelope, problem._radians
    metric, length = np.sqrt(envelope / grid.widths), np.sqrt(grid.duration) * radians.max()
    if not paper_metric:
        peaks = np.where(envelope.any(axis=1), envelope.max(axis=1), 1)
        metric, length = metric * (radians * np.sqrt(grid.duration / peaks))[:, None], 1.0

    constraints = problem._conditions.integrals
    directions, places = [], []
    for subspace in problem._conditions.subspaces:
        k = subspace.control
        before, after = k * len(grid), (len(metric) - k - 1) * len(grid)
        if _is_bounded(problem, subspace):  # Bounds need the samples themselves as coordinates.
            rows = np.pad(subspace.excluded(), [(0, 0), (before, after)])
            constraints = constraints.with_rows(rows)
        else:
            directions.append(np.pad(subspace.directions(metric[k]), [(before, after), (0, 0)]))
            places.append(before + np.arange(directions[-1].shape[1]))
            metric[k] = 0

    joined = np.hstack(directions) if directions else None
    if not paper_metric:
        constraints = untangled(constraints, metric.ravel(), joined)

    bounds = tuple(np.repeat(side, len(grid)) for side in problem.bounds.T)
    fields: Any = (
        bounds if np.isfinite(problem.bounds).any() else None,
        metric.ravel(),
        np.float64(length),
        grid.widths,
        bool(problem._score.span),
        joined,
        np.concatenate(places) if places else None,
    )
    return Task(problem._scored(gradient), constraints, *fields)


def _is_bounded(problem: Problem, subspace: Subspace) -> bool:
    return bool(np.isfinite(problem.bounds[subspace.control]).any())


def _rms(rows: Pulse) -> Float[np.ndarray, " controls"]:
    return np.sqrt(np.mean(rows**2, axis=1))
