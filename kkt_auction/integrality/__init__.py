"""Can the optimal auction hand out whole units? Exact tests of TU, TDI and integral vertices."""

from kkt_auction.integrality.check import Integrality, check_integrality, check_tu
from kkt_auction.integrality.verdicts import (
    ObjectiveWitness,
    SubmatrixWitness,
    Verdict,
    VertexWitness,
)

__all__ = [
    "Integrality",
    "ObjectiveWitness",
    "SubmatrixWitness",
    "Verdict",
    "VertexWitness",
    "check_integrality",
    "check_tu",
]
