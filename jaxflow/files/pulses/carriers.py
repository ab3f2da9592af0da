"""The sign of a complex drive in a file, and the carrier on which it is then the problem's drive.

With the levels listed from the lowest energy up, the field Re[d·exp(−iωt)] along X is
(Re d·X + Im d·Y)/2 in the rotating frame. On the carrier exp(+iωt), Y has the opposite sign.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jaxflow.errors import InputError
from jaxflow.files.pulses.channels import check_pairing, complex_channels, sense
from jaxflow.files.pulses.formats import awg, bruker, openpulse
from jaxflow.files.pulses.formats.waveforms import Channel
from jaxflow.inputs import as_flag
from jaxflow.model.problem import Problem


def signed_channels(
    problem: Problem,
    format: str,
    controls: Sequence[int],
    quadratures: Any,
    conjugate: bool | None,
) -> tuple[list[Channel], list[str]]:
    """A file's channels with their signs and carriers, and any notices about them."""
    if conjugate is not None:
        conjugate = as_flag(conjugate, "conjugate")
    if format == "awg":  # A column is a Q even if its I goes to another file.
        drives = complex_channels(problem, range(len(problem.names)), quadratures)
    else:
        check_pairing(problem, controls, quadratures)
        drives = complex_channels(problem, controls, quadratures)
    drives_are_real = all(drive.form == "real" for drive in drives)
    if conjugate and drives_are_real and len(drives) > 1:
        raise InputError(
            "conjugate: the operators show no pair of I and Q, and no phase, so no sign would "
            "change. Name the pairs as quadratures, or leave it out."
        )
    exported = [problem.names[k] for k in controls]
    channels: list[Channel] = []
    notices: list[str] = []
    for drive in drives:
        if drive.form == "real":
            channels.append(drive)
            continue
        turn = sense(problem, drive)
        channels += _signed(drive, format, turn or 1, conjugate)
        if set(drive.names) & set(exported):
            notices += _doubts(drive, format, turn, conjugate)
    if format == "awg":
        columns = {channel.names[0]: channel for channel in channels}
        channels = [columns[name] for name in exported]
    return channels, notices


def _signed(drive: Channel, format: str, turn: int, conjugate: bool | None) -> list[Channel]:
    """The channel, or a generator's columns, of a drive whose operators have the sense `turn`."""
    if conjugate is None:
        conjugate = format == "openpulse" and turn > 0
    sign = turn if conjugate else -turn  # of the carrier's exponent
    if format != "awg":
        carrier = openpulse.carrier(sign) if format == "openpulse" else bruker.carrier(sign)
        return [drive._replace(conjugated=conjugate, carrier=carrier)]
    return [
        Channel("real", (name,), conjugate and name == drive.names[-1], carrier)
        for name, carrier in zip(drive.names, awg.carriers(drive.form, sign), strict=True)
    ]


def _doubts(drive: Channel, format: str, turn: int, conjugate: bool | None) -> list[str]:
    if turn == 0:
        return [
            f"The operators of {drive} are like X and Y on some transitions and like X and -Y on "
            "others, so the levels are not listed by their energy. The stated carrier is that of "
            "X and Y: check it, and set conjugate for the other sign."
        ]
    if turn < 0 and format == "bruker" and conjugate is None:
        return [
            f"The operators of {drive} are like X and -Y. An instrument that plays cos φ X + "
            "sin φ Y needs the opposite phases: write them with --conjugate (conjugate=True)."
        ]
    return []
