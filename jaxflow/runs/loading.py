"""A saved run or sweep, from its folder. The shares of a sweep are checked and joined."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from jaxflow.errors import InputError, Notice
from jaxflow.files.saved import folders
from jaxflow.files.saved.records import difference, rebuild
from jaxflow.runs.solution import Solution, from_stored
from jaxflow.runs.sweep_result import Share, Sweep, is_of_durations, places_of

# Another processor samples the same functions to other last digits.
_ACROSS_PROCESSORS = 1e-9


def load(path: folders.Folder) -> Any:
    """The `Solution` or `Sweep` saved in a folder. The shares of a sweep are joined.

    Examples:
        >>> jf.solve(jf.load_problem("two-level")).save("flip")
        >>> jf.load("flip").status
        'converged'
    """
    saved = {file: _result(file, content) for file, content in folders.read_folder(path).items()}
    first = next(iter(saved))
    if len(saved) == 1 and (Path(path).is_file() or first.name == folders.RUN):
        return saved[first]
    for file, share in saved.items():
        _check_share(file, share)
        if not _of_one_sweep(saved[first], share):
            raise InputError(
                f"{file}: it is of another sweep than {first.name}, with other axes or another "
                "problem or method. Run that share again, with --force (force=True)."
            )
    runs = {p: run for share in saved.values() for p, run in zip(share.places, share, strict=True)}
    if len({(r.settings.max_steps, r.settings.target, r.settings.tol) for r in runs.values()}) > 1:
        notice = f"The shares in {path} ran with different max_steps, target or tol."
        warnings.warn(notice, Notice, 2)
    places = tuple(sorted(runs))
    return Sweep(saved[first].axes, tuple(runs[place] for place in places), places)


def _result(file: Path, content: Any) -> Any:
    try:
        if "run" in content:
            return from_stored(content["run"])
        pairs = zip(content["places"], content["runs"], strict=True)
        runs = {place: from_stored(run) for place, run in pairs}
        share = Share(*folders.share_of(file.name), content.get("identity"), content.get("probes"))
        return Sweep(rebuild(content["axes"]), tuple(runs.values()), tuple(runs), share)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{file}: it is damaged, or not a saved run ({error!r}).") from None


def _check_share(file: Path, share: Solution | Sweep) -> None:
    if not isinstance(share, Sweep) or share.places != places_of(share.axes, *share.share[:2]):
        raise InputError(
            f"{file}: it does not hold the share that its name says, and may be a copy of another. "
            "Run that share again, with --force (force=True)."
        )


def _of_one_sweep(one: Sweep, other: Sweep) -> bool:
    if list(one.axes.items()) != list(other.axes.items()):
        return False
    if one.runs and other.runs and is_of_durations(one) != is_of_durations(other):
        return False
    if difference(one.share.identity, other.share.identity, "sweep", _ACROSS_PROCESSORS):
        return False
    if one.share.probes is None or other.share.probes is None:  # Earlier releases took none.
        return True
    return not difference(one.share.probes, other.share.probes, "sweep", _ACROSS_PROCESSORS)
