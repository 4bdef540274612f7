"""What is known so far about TDI and integrality. The methods take turns at adding to it."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

from kkt_auction.integrality.verdicts import ObjectiveWitness, Verdict, VertexWitness


@dataclass
class Findings:
    has_whole_bounds: bool
    tdi: Verdict[ObjectiveWitness] | None = None
    integral: Verdict[VertexWitness] | None = None
    tried: list[str] = field(default_factory=list)  # for the verdicts that stay undecided

    @property
    def complete(self) -> bool:
        return self.tdi is not None and self.integral is not None

    def prove_tdi(self, reason: str) -> None:
        self.tdi = Verdict(True, reason)
        if self.has_whole_bounds and self.integral is None:  # Edmonds and Giles
            self.integral = Verdict(True, "The system is TDI and its bounds are whole.")

    def refute_tdi(self, objective: tuple[int, ...], cause: str = "") -> None:
        reason = f"{cause} A whole objective has no whole optimal dual.".strip()
        self.tdi = Verdict(False, reason, ObjectiveWitness(objective))

    def refute_integral(self, vertex: tuple[Fraction, ...], cause: str = "") -> None:
        reason = f"{cause} The allocations have a fractional vertex.".strip()
        self.integral = Verdict(False, reason, VertexWitness(vertex))
