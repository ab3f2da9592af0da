"""The findings of `check`, as text and as data."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

from jaxflow.errors import InputError, suggest
from jaxflow.model.values import plain
from jaxflow.printing import printable


@dataclass(frozen=True)
class Finding:
    """One check: how it went, that in words with what to do, and the numbers behind it."""

    name: str
    status: Literal["ok", "warning", "failed", "skipped"]
    message: str
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """Every finding, in order. `report["step"]` picks one by its name."""

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """False only if a cross-check of the gradient failed."""
        return all(finding.status != "failed" for finding in self.findings)

    def summary(self) -> dict[str, Any]:
        """The same as plain data, fit for JSON. A number that is not finite becomes None."""
        findings = [
            {**vars(finding), "values": {k: plain(v) for k, v in finding.values.items()}}
            for finding in self.findings
        ]
        return {"ok": self.ok, "findings": findings}

    def __getitem__(self, name: str) -> Finding:
        known = {finding.name: finding for finding in self.findings}
        if name not in known:
            raise InputError(f"There is no finding {name!r}. {suggest(str(name), known)}")
        return known[name]

    def __str__(self) -> str:
        blocks = []
        for finding in self.findings:
            lines = textwrap.wrap(printable(finding.message), 76, break_on_hyphens=False)
            heading = f"{finding.name.replace('_', ' ')}: {finding.status}"
            blocks.append("\n  ".join([heading, *lines]))
        return "\n".join(blocks)
