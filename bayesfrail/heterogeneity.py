"""What unobserved frailty changes: effects that it hides, and gaps that it closes."""

from bayesfrail.studies.heterogeneity import attenuation, convergence, goodness_of_fit, omega_sweep

__all__ = ["attenuation", "convergence", "goodness_of_fit", "omega_sweep"]
