"""From formulas and priors to the parameters of each row."""
