"""What is known so far about TDI and integrality. The methods take turns at adding to it."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from kkt_auction.integrality.verdicts import ObjectiveWitness, Verdict, VertexWitness


@dataclass
class Findings:
    has_whole_bounds: bool
    tdi: Verdict[ObjectiveWitness] | None = None
    integral: Verdict[VertexWitness] | None = None

    @property
    def complete(self) -> bool:
        return self.tdi is not None and self.integral is not None

    def prove_tdi(self, reason: str) -> None:
        self.tdi = Verdict(True, reason)
        if self.has_whole_bounds and self.integral is None:  # Edmonds and Giles
            self.integral = Verdict(True, "The system is TDI and its bounds are whole.")

    def refute_tdi(self, objective: tuple[int, ...]) -> None:
        reason = "A whole objective has no whole optimal dual."
        self.tdi = Verdict(False, reason, ObjectiveWitness(objective))

    def refute_integral(self, vertex: tuple[Fraction, ...]) -> None:
        reason = "The allocations have a fractional vertex."
        self.integral = Verdict(False, reason, VertexWitness(vertex))
