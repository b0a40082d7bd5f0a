"""What every experiment is given: synthetic tensors, public data and ways to damage them."""
