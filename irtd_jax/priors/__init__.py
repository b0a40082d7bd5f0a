"""Priors on the factors' rows: near the mean row, smooth, or learned by variational Bayes."""
