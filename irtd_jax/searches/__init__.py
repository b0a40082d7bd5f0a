"""The searches for the rank: when to add to a model, and when it has converged."""
