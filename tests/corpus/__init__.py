"""Domains in their natural units, as their users write them, and a judge of our answers on them.

`python -m corpus --help`, from this package's parent folder, runs the judge over many seeds.
"""
