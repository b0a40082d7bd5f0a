"""The forms that a model can take, each with the block updates that the sweep asks of it."""
