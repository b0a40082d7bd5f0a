"""The fit as pure functions: `solve`, `init` and `step`, their loop, and its derivative."""
