"""Arithmetic written in Python for one profile, recorded once, and replayed on many at a time.

`symbols` records it, `program` turns the record into instructions, and `machine` runs them. A
domain's zeros and constants drop out as they are recorded, so the instructions are as sparse as
the domain. numba compiles one small loop, whatever the domain is.
"""
