"""How far a fit can be trusted: uneven noise, standard errors, new samples, components."""
