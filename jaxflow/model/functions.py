"""Users' own JAX functions, traced and checked once, when a problem is built."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from jaxflow.arrays import AnyArray, constant, is_traced
from jaxflow.errors import InputError, Notice
from jaxflow.inputs import is_qobj
from jaxflow.module import Aside, Module

Shape = tuple[int, ...]
T = TypeVar("T", bound=Module)

# So many verdicts on second derivatives are remembered.
_CHECKED_TRACES = 32
# A function that is traced again must give its former values to this share of them.
_UNCHANGED = 1e-12


@dataclass(frozen=True)
class _Trace:
    """A jaxpr that equals any other with the same steps, so that the two share compiled code."""

    shapes: tuple[Shape, ...]
    steps: Hashable
    jaxpr: Jaxpr = field(compare=False)


class UserFunction(Module):
    """A user's function and the key it was given under.

    Once traced, it no longer looks at Python's variables. The arrays and tracers that it read from
    them are its leaves. It `takes` arguments of these types, the last of which serves for the rest.
    """

    constants: tuple[AnyArray, ...]
    code: Any = eqx.field(static=True)
    key: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    takes: tuple[type, ...] = eqx.field(static=True)
    source: Aside[Callable[..., Any]]

    @classmethod
    def of(cls, function: object, key: str, *takes: type) -> UserFunction:
        if isinstance(function, cls):
            return function
        if not callable(function) or is_qobj(function):
            raise InputError(f"{key}: give a function, not {type(function).__name__}.")
        name = getattr(function, "__name__", type(function).__name__)
        return cls(
            (), lambda *x: jnp.asarray(function(*x)), key, name, takes or (float,), Aside(function)
        )

    def __call__(self, *arguments: AnyArray) -> Array:
        if not isinstance(self.code, _Trace):
            return self.code(*arguments)
        inputs = self.constants, arguments
        if jax.sharding.get_abstract_mesh().manual_axes:
            # JAX takes an array into a `shard_map` at its first use, but not in a jaxpr's steps.
            inputs = jax.tree.map(jnp.copy, inputs)
        return jnp.asarray(jax.core.eval_jaxpr(self.code.jaxpr, inputs[0], *inputs[1])[0])

    @property
    def result(self) -> Any:
        """The shape and type of what it returns."""
        return self.code.jaxpr.outvars[0].aval

    @property
    def reals(self) -> int:
        """How many real numbers it returns."""
        return self.result.size * (2 if self.result.dtype.kind == "c" else 1)

    @property
    def shapes(self) -> tuple[Shape, ...] | None:
        """Those that it was traced for."""
        return self.code.shapes if isinstance(self.code, _Trace) else None

    def reads(self, argument: int) -> bool:
        """Whether its result may depend on that one."""
        jaxpr = self.code.jaxpr
        read = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
        return any(variable is jaxpr.invars[argument] for variable in read)

    def taking(self, *takes: type) -> UserFunction:
        """For arguments of these types. If they are new to it, it is not traced yet."""
        if takes == self.takes:
            return self
        if self.shapes is not None:
            _retraced(*self._recipe(), self.shapes)
        return UserFunction.of(self.source.required(self.key), self.key, *takes)

    def at(self, *shapes: Shape) -> UserFunction:
        """The function as it is now, for arguments of these shapes."""
        if not isinstance(self.code, _Trace):
            return self._trace(shapes)
        if shapes == self.code.shapes:
            return self
        return _retraced(*self._recipe(), shapes)

    def __repr__(self) -> str:
        return f"<function {self.name}>"

    def __deepcopy__(self, memo: object) -> UserFunction:
        return self

    def __reduce__(self) -> Any:
        if not isinstance(self.code, _Trace):
            return UserFunction.of, (self.source.required(self.key), self.key, *self.takes)
        return _retraced, (*self._recipe(), self.code.shapes)

    def _recipe(self) -> tuple[UserFunction, list[np.ndarray], AnyArray]:
        """What it takes to trace the function again, and to tell if it still means the same."""
        probe: list[np.ndarray] = [
            np.array(np.cos(np.arange(math.prod(shape))).reshape(shape) ** 2, kind)
            for shape, kind in self._typed(self.code.shapes)
        ]
        source = UserFunction.of(self.source.required(self.key), self.key, *self.takes)
        return source, probe, constant(self(*probe))

    def _typed(self, shapes: tuple[Shape, ...]) -> list[tuple[Shape, type]]:
        return [(shape, self.takes[min(k, len(self.takes) - 1)]) for k, shape in enumerate(shapes)]

    def _trace(self, shapes: tuple[Shape, ...]) -> UserFunction:
        arguments = [jax.ShapeDtypeStruct(*typed) for typed in self._typed(shapes)]
        source = Aside(self.code) if self.source.value is None else self.source
        try:
            closed = jax.make_jaxpr(lambda *x: self(*x))(*arguments)  # JAX would cache `self`.
            trace = _Trace(shapes, _steps(closed.jaxpr), closed.jaxpr)
            constants = tuple(c if _is_jax_only(c) else np.array(c) for c in closed.consts)
            traced = UserFunction(constants, trace, self.key, self.name, self.takes, source)
            jax.eval_shape(jax.grad(lambda *x: traced(*x).real.astype(float).sum()), *arguments)
        except Exception as error:
            cause = next(iter(str(error).splitlines()), "")
            raise InputError(
                f"{self.key}: JAX cannot trace and differentiate {self.name} on arguments of shape "
                f"{', '.join(map(str, shapes))} ({type(error).__name__}: {cause}). Write it for "
                "those arguments with jax.numpy, and use jnp.where in place of `if`."
            ) from error
        self._check_indices(shapes)
        self._notice_empty_slices(closed, shapes)
        return traced

    def _notice_empty_slices(self, closed: ClosedJaxpr, shapes: tuple[Shape, ...]) -> None:
        """One control's pulse has an axis of length 1, so u[1:] is empty and not an error."""
        made = {getattr(v.aval, "shape", ()) for step in closed.eqns for v in step.outvars}
        if self.takes == (float,) and shapes[0][:-1] == (1,) and (0, shapes[0][1]) in made:
            notice = (
                f"{self.key}: {self.name} takes an empty slice of the pulse, whose shape is "
                f"{shapes[0]}. Time is the last axis: write u[:, 1:], not u[1:]."
            )
            warnings.warn(notice, Notice, 2)

    def _check_indices(self, shapes: tuple[Shape, ...]) -> None:
        """JAX clamps an index that is out of range, so u[1] would silently be u[0]. NumPy tells."""
        try:
            with warnings.catch_warnings(action="ignore"):
                jax.eval_shape(lambda: self(*(np.ones(*typed) for typed in self._typed(shapes))))
        except IndexError as error:
            if "out of bounds" in str(error):
                raise InputError(
                    f"{self.key}: {self.name} reads outside its argument, which has shape "
                    f"{', '.join(map(str, shapes))} ({error}). Correct the index, or give a "
                    "guess for each control."
                ) from error
        except Exception:  # It needs JAX's own arrays, as `.at` does, and has passed with them.
            return

    def check_returns(self, shape: Shape = ()) -> None:
        """Refuse a function that does not return real numbers of this shape."""
        if self.result.shape != shape or not jnp.issubdtype(self.result.dtype, jnp.floating):
            wanted = f"a real array of shape {shape}" if shape else "one real number"
            raise InputError(
                f"{self.key}: {self.name} must return {wanted}; it returns {self.result.dtype} of "
                f"shape {self.result.shape}."
            )


def with_functions_traced(part: T, *shapes: Shape) -> T:
    """A part of a problem, with every function in it traced for arguments of these shapes."""
    leaves, structure = jax.tree.flatten(part, lambda node: isinstance(node, UserFunction | Aside))
    if not any(isinstance(leaf, UserFunction) for leaf in leaves):
        return part
    traced = [f.at(*shapes) if isinstance(f, UserFunction) else f for f in leaves]
    return jax.tree.unflatten(structure, traced)


def check_second_derivatives(part: object, needed_by: str) -> None:
    """Refuse any traced function in a part of a problem that has a first derivative only."""
    for leaf in jax.tree.leaves(part, lambda node: isinstance(node, UserFunction)):
        if not isinstance(leaf, UserFunction):
            continue
        cause = _why_no_second_derivative(leaf.code)
        if cause:
            raise InputError(
                f"{leaf.key}: {needed_by} needs the second derivative of {leaf.name}, which JAX "
                f"cannot take ({cause}). With diffrax, give adjoint=diffrax.DirectAdjoint()."
            )


@lru_cache(_CHECKED_TRACES)
def _why_no_second_derivative(trace: _Trace) -> str | None:
    """A rule that serves reverse mode alone shows only once its forward mode is lowered."""

    def total(x: Array, others: list[Array], constants: list[Array]) -> Array:
        return jax.core.eval_jaxpr(trace.jaxpr, constants, x, *others)[0].real.astype(float).sum()

    def curvature(x: Array, *others: list[Array]) -> Array:
        return jax.jvp(lambda y: jax.grad(total)(y, *others), (x,), (x,))[1]

    def blanks(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]

    first, *others = blanks(trace.jaxpr.invars)
    try:
        jax.jit(curvature).lower(first, others, blanks(trace.jaxpr.constvars))
    except (TypeError, ValueError, NotImplementedError) as error:
        return str(error).partition("\n")[0].rstrip(".")
    return None


def _retraced(
    source: UserFunction, probe: list[np.ndarray], before: AnyArray, shapes: tuple[Shape, ...]
) -> UserFunction:
    now = constant(source.at(*map(np.shape, probe))(*probe))
    if not is_traced(before, now) and not np.allclose(before, now, _UNCHANGED, 0, equal_nan=True):
        raise InputError(
            f"{source.key}: what {source.name} reads has changed since the problem was built, and "
            "it has to be traced again. Give it anew."
        )
    return source.at(*shapes)


def _is_jax_only(value: object) -> bool:
    return is_traced(value) or jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)


def _steps(node: object) -> Hashable:
    """All that decides a jaxpr's result. A Python function in it is known by its identity."""
    if isinstance(node, Jaxpr):
        names: dict[Any, int] = {}

        def name(v: Any) -> Hashable:
            if isinstance(v, Literal):
                return v.aval, _steps(np.asarray(v.val))
            return v.aval, names.setdefault(v, len(names))

        steps: list[Hashable] = [*map(name, [*node.constvars, *node.invars, *node.outvars])]
        for step in node.eqns:
            steps += [step.primitive, _steps(tuple(step.params.items()))]
            steps += map(name, [*step.invars, *step.outvars])
        return tuple(steps)
    if isinstance(node, ClosedJaxpr):
        return _steps((node.jaxpr, *node.consts))
    if isinstance(node, tuple | list):
        return tuple(map(_steps, node))
    if isinstance(node, np.ndarray):
        return node.dtype, node.shape, node.tobytes()
    try:
        hash(node)
    except TypeError:
        return id(node)
    return id(node) if eqx.is_array(node) else node
