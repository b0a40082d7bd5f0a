"""The ways of filling. Each takes data with NaN in its holes and predicts every cell."""
