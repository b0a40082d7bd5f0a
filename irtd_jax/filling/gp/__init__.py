"""A Gaussian process whose bases and spectrum are learned from data with holes.

The standardised data is x = U z with z_k ~ N(0, S_k), where U is the product of one square basis
for each mode. Its precision is Q = U S⁻¹ Uᵀ: the paper's core update with D = 1/S.

On a CPU it runs in NumPy, which is as fast there and compiles nothing. The solve in `conditional`
is written for either array namespace, and is compiled where JAX has an accelerator.
"""
