"""What the observed values show before any filling: kinds of modes and variables, units, limits.

Data here is a NumPy array of floats with NaN in its holes.
"""
