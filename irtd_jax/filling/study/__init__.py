"""What the observed values show before any filling: kinds of modes, units, skew, slips, limits.

Data here is a NumPy array of floats with NaN in its holes.
"""
