"""What unobserved frailty changes: effects that it hides, and gaps that it closes."""

from bayesfrail.studies.heterogeneity.bootstrap import attenuation
from bayesfrail.studies.heterogeneity.crossover import convergence
from bayesfrail.studies.heterogeneity.sweep import goodness_of_fit, omega_sweep

__all__ = ["attenuation", "convergence", "goodness_of_fit", "omega_sweep"]
