"""What a `Fit` can be asked, as functions of its arrays."""
