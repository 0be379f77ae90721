"""A model's effects, and the way from its free parameters to the parameters of each row."""
