"""A sweep's share of the runs, and the other processes of `jax.distributed`."""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_list

_POLL_SECONDS = 0.2
_SWEEPS = itertools.count()


def as_share(share: Any) -> tuple[int, int]:
    """Which part of how many, counted from 1. By default, this process of all."""
    if share is None:
        return jax.process_index() + 1, jax.process_count()
    pair = as_list(share) or ()
    if len(pair) != 2:
        raise InputError(f"share: give a pair such as (2, 8), not {share!r:.40}.")
    part, parts = as_count(pair[0], "share"), as_count(pair[1], "share", 1)
    resources.check_count(parts, resources.MAX_LANES, "share")
    if not 1 <= part <= parts:
        raise InputError(f"share: the parts count from 1 to {parts}, so there is no part {part}.")
    return part, parts


def own(devices: Sequence[jax.Device]) -> list[jax.Device]:
    return [device for device in devices if device.process_index == jax.process_index()]


def greatest(value: float | list[bool]) -> np.ndarray:
    """Over all the processes, each of which must call this at the same point."""
    return np.max(process_allgather(np.asarray(value)), axis=0)


@contextmanager
def leaving_together(wanted: bool) -> Iterator[None]:
    """At the end, wait until every process has come there.

    One that left early would wait at JAX's shutdown barrier, whose timeout aborts them all. JAX's
    public barriers need collectives, and time out too, so this uses its coordinator's store.
    """
    if not wanted or jax.process_count() == 1:
        yield
        return
    from jax._src.distributed import global_state

    store: Any = global_state.client
    folder, waits = f"jaxflow/sweep/{next(_SWEEPS)}/", True
    try:
        yield
    except KeyboardInterrupt:
        waits = False
        raise
    finally:
        store.key_value_set(f"{folder}{jax.process_index()}", "ended")
        while waits and len(store.key_value_dir_get(folder)) < jax.process_count():
            time.sleep(_POLL_SECONDS)
