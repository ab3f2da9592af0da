"""One row of the table of claims, and how its verdict is reached."""

from typing import Any, NamedTuple


class Claim(NamedTuple):
    """What the paper says and where, its number, ours, and whether they agree."""

    where: str
    claim: str
    paper: str
    ours: str
    verdict: str


def verdict(*tests: Any) -> str:
    """The word for a claim of which all, some or none of these tests pass."""
    if all(tests):
        return "confirmed"
    return "partly" if any(tests) else "not confirmed"


def near(ours: float, theirs: float) -> bool:
    """Whether a measured number agrees with the paper's, to a quarter of its size."""
    return abs(ours - theirs) <= 0.25 * abs(theirs)
