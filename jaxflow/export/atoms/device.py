"""The laser of one of Pulser's devices: its limits, and what its modulation makes of a pulse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxflow.errors import InputError
from jaxflow.export.atoms.hamiltonian import Wave

if TYPE_CHECKING:
    import pulser
    from pulser.channels.base_channel import Channel
    from pulser.devices import Device, VirtualDevice

_ON_THE_LIMIT = 1e-6  # A pulse that is beyond a limit by this share is put on it.


@dataclass(frozen=True)
class Laser:
    """A device's global Rydberg channel."""

    device: Device | VirtualDevice
    name: str

    @classmethod
    def of(cls, device: object) -> Laser:
        from pulser.devices import Device, VirtualDevice

        if not isinstance(device, Device | VirtualDevice):
            raise InputError(
                f"device: give one of Pulser's, such as pulser.AnalogDevice, not {device!r:.40}."
            )
        for name, channel in device.channels.items():
            if channel.basis == "ground-rydberg" and channel.addressing == "Global":
                return cls(device, name)
        raise InputError(f"device: {device.name} has no global Rydberg channel. Choose another.")

    @property
    def channel(self) -> Channel:
        return self.device.channels[self.name]

    @property
    def modulates(self) -> bool:
        return bool(self.channel.mod_bandwidth)

    def check_duration(self, duration: int) -> None:
        lasts = f"the pulse lasts {duration:,} ns"
        if duration < self.channel.min_duration:
            raise self._refusal(lasts, "min_duration", self.channel.min_duration, "Lengthen it.")
        longest = {
            "max_sequence_duration": self.device.max_sequence_duration,
            "max_duration": self.channel.max_duration,
        }
        for key, limit in longest.items():
            if limit is not None and duration > limit:
                raise self._refusal(lasts, key, limit, "Shorten it.")

    def held_amplitude(self, amplitude: Wave) -> Wave:
        if 0 < amplitude.mean() < self.channel.min_avg_amp:
            fault = f"the amplitude's mean is {amplitude.mean():.6g} rad/µs"
            cure = "Solve with a lower limit on its Area."
            raise self._refusal(fault, "min_avg_amp", self.channel.min_avg_amp, cure)
        return self._held(amplitude, "amplitude", "max_amp", "Solve with that as its bound.")

    def held_detuning(self, detuning: Wave, cure: str) -> Wave:
        return self._held(detuning, "detuning", "max_abs_detuning", cure)

    def allows_detuning(self, detuning: Wave) -> bool:
        return _within(detuning, self.channel.max_abs_detuning)

    def output(self, pulse: pulser.Pulse) -> tuple[Wave, Wave]:
        """Ω and δ at the atoms, until the light has died away, as Pulser's emulator takes them."""
        import pulser
        from pulser.sampler import sample

        try:
            sequence = pulser.Sequence(pulser.Register({"atom": (0, 0)}), self.device)
            sequence.declare_channel("laser", self.name)
            sequence.add(pulse, "laser")
        except (ValueError, RuntimeError) as error:
            raise InputError(f"device: {self.device.name} refuses the pulse: {error}") from None
        duration = sequence.get_duration(include_fall_time=self.modulates)
        samples = sample(sequence, self.modulates, duration).channel_samples["laser"]
        return np.asarray(samples.amp), np.asarray(samples.det)

    def _held(self, wave: Wave, role: str, key: str, cure: str) -> Wave:
        limit = getattr(self.channel, key)
        if not _within(wave, limit):
            fault = f"the {role} reaches {abs(wave).max():.7g} rad/µs"
            raise self._refusal(fault, key, limit, cure)
        return wave if limit is None else wave.clip(-limit, limit)

    def _refusal(self, fault: str, key: str, limit: float, cure: str) -> InputError:
        return InputError(f"device: {fault}, and {self.device.name}'s {key} is {limit:.7g}. {cure}")


def _within(wave: Wave, limit: float | None) -> bool:
    return limit is None or bool(abs(wave).max() <= limit * (1 + _ON_THE_LIMIT))
