"""The maths of mortality laws and priors. Nothing here knows of pandas or PyMC."""
