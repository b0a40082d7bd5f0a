"""The two ways to assemble an iteration from the parts in `irtd_jax.updates`."""
