"""Priors on the factors' rows: smooth, or learned by variational Bayes."""
