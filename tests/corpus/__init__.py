"""Domains in their natural units, as their users write them, and a judge of our answers on them.

`python -m corpus --help`, from this package's parent folder, runs the judge over many seeds.
"""

from corpus import cones, markets, networks, numerics
from corpus.case import FAMILIES

__all__ = ["FAMILIES", "cones", "markets", "networks", "numerics"]
