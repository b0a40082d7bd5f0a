"""A Gaussian field whose bases and spectrum are learned from data with holes.

The standardised data is x = U z with z_k ~ N(0, S_k), where U is the product of one square basis
for each mode. Its precision is Q = U S⁻¹ Uᵀ: the paper's core update with D = 1/S.
Every function here is pure.
"""
