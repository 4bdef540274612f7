"""Compute the range of each price over all optimal duals.

Given one optimal x, the optimal z are those in the normal cone at x that satisfy stationarity. A
cost's gradient is the same for them all. So from one optimal z, any other is a move Δ with AᵀΔ − Δκ
= 0 that stays in the normal cone, where κ holds the multipliers of a ≥ 0. The optimal value is
concave in the bounds, and these z are its supergradients: loosening a row gains its lowest price,
and tightening costs its highest.
"""
