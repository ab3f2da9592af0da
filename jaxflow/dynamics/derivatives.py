"""Derivatives of every order and mode, from a function and its hand-written pullback.

JAX cannot reverse a loop whose length is found at run time, and `custom_vjp` rules out forward
mode. But if a function f and its pullback can both be differentiated forward, so can everything
made from them: second derivatives are symmetric, so the pullback of ∂f·v by x is the derivative of
f's pullback along v. The primitive here carries such a pair, and each of JAX's transformations
turns it into another.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = list[Array]
Places = list[int]


class _Pair(NamedTuple):
    """`pullback(arguments, cotangents, wanted)` gives the cotangents of the wanted arguments."""

    function: Callable[[Arrays], Arrays]
    pullback: Callable[[Arrays, Arrays, Places], Arrays]
    outputs: tuple[ShapedArray, ...]


def with_pullback(forward: Callable[[Any], Any], backward: Callable[..., Any], inputs: Any) -> Any:
    """The outputs of `forward(inputs)`, which returns them and what it saves for `backward`.

    `backward(inputs, saved, cotangents, wanted)` returns the inputs' cotangents. `wanted` has a
    flag for each of their leaves; a part with no flag set may be returned as None.
    """
    result = forward(jax.lax.stop_gradient(inputs))
    leaves, structure = jax.tree.flatten((inputs, result))
    outputs, layout = jax.tree.flatten(result[0])

    def function(leaves: Arrays) -> Arrays:
        return jax.tree.leaves(_reuse(*jax.tree.unflatten(structure, leaves), forward=forward)[0])

    def pullback(leaves: Arrays, cotangents: Arrays, wanted: Places) -> Arrays:
        inputs, result = jax.tree.unflatten(structure, leaves)
        flags = jax.tree.unflatten(structure, [i in wanted for i in range(len(leaves))])
        saved = _reuse(inputs, result, forward=forward)[1]
        pulled = backward(inputs, saved, jax.tree.unflatten(layout, cotangents), flags[0])
        found = dict(jax.tree.leaves_with_path((pulled, jax.tree.map(jnp.zeros_like, result))))
        return [found[path] for path, flag in jax.tree.leaves_with_path(flags) if flag]

    return jax.tree.unflatten(
        layout, _call.bind(*leaves, pair=_Pair(function, pullback, _shapes(outputs)))
    )


@eqx.filter_custom_jvp
def _reuse(inputs: Any, result: Any, *, forward: Callable[[Any], Any]) -> Any:
    """`forward(inputs)`, which is computed again only for its derivative."""
    return result


@_reuse.def_jvp
def _recompute(primals: Any, tangents: Any, *, forward: Callable[[Any], Any]) -> Any:
    return eqx.filter_jvp(forward, primals[:1], tangents[:1])


def _jvp(arguments: Arrays, tangents: Arrays, *, pair: _Pair) -> tuple[Arrays, Arrays]:
    n, moved = len(arguments), [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]

    def along(function: Callable[[Arrays], Arrays], both: Arrays) -> Arrays:
        start = [both[i] for i in moved]
        return jax.jvp(lambda x: function(_put(both[:n], moved, x)), (start,), (both[n:],))[1]

    def pullback(both: Arrays, cotangents: Arrays, wanted: Places) -> Arrays:
        first, second = [i for i in wanted if i < n], [moved[i - n] for i in wanted if i >= n]
        curved = along(lambda x: pair.pullback(x, cotangents, first), both) if first else []
        return curved + (pair.pullback(both[:n], cotangents, second) if second else [])

    tangent = _Pair(lambda both: along(pair.function, both), pullback, pair.outputs)
    both = [*arguments, *(tangents[i] for i in moved)]
    return _call.bind(*arguments, pair=pair), _call.bind(*both, pair=tangent)


def _transpose(cotangents: Arrays, *arguments: Any, pair: _Pair) -> list[Array | None]:
    n, linear = len(arguments), [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]

    def pullback(both: Arrays, vectors: Arrays, wanted: Places) -> Arrays:
        first, second = [i for i in wanted if i < n], [i - n for i in wanted if i >= n]
        x, varied = _put(both[:n], linear, vectors), [i for i in first if i not in linear]
        pulled = dict(
            zip(varied, pair.pullback(x, both[n:], varied) if varied else [], strict=True)
        )
        image = pair.function(x) if second else []
        return [pulled.get(i, 0 * x[i]) for i in first] + [image[i] for i in second]

    # A linear function's pullback is the same wherever it is taken.
    zeros = [jnp.zeros(arguments[i].aval.shape, arguments[i].aval.dtype) for i in linear]
    both = [*_put(arguments, linear, zeros), *map(ad.instantiate_zeros, cotangents)]
    transposed = _Pair(lambda x: pair.pullback(x[:n], x[n:], linear), pullback, _shapes(zeros))
    return _put([None] * n, linear, _call.bind(*both, pair=transposed))


def _batch(arguments: Arrays, axes: Sequence[int | None], *, pair: _Pair) -> tuple[Arrays, Places]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)

    def pullback(arguments: Arrays, cotangents: Arrays, wanted: Places) -> Arrays:
        each = jax.vmap(lambda x, w: pair.pullback(x, w, wanted), (list(axes), 0))
        pulled = zip(each(arguments, cotangents), (axes[i] for i in wanted), strict=True)
        return [x.sum(0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in pulled]

    outputs = tuple(ShapedArray((size, *x.shape), x.dtype) for x in pair.outputs)
    batched = _Pair(jax.vmap(pair.function, (list(axes),)), pullback, outputs)
    return _call.bind(*arguments, pair=batched), [0] * len(outputs)


def _put(entries: Sequence[Any], places: Places, values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(i, entry) for i, entry in enumerate(entries)]


def _shapes(arrays: Arrays) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(x.shape, x.dtype) for x in arrays)


def _evaluate(*arguments: Array, pair: _Pair) -> Arrays:
    return pair.function(list(arguments))


_call = Primitive("with_pullback")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *_, pair: pair.outputs)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
