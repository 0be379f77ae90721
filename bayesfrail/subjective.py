"""What people believe of their own survival: the methods of Kutlu-Koc and Kalwij (2013)."""

from bayesfrail.studies.subjective.answers import Answers, simulate_answers
from bayesfrail.studies.subjective.regression import Regression
from bayesfrail.studies.subjective.rounded import RoundedRegression

__all__ = ["Answers", "Regression", "RoundedRegression", "simulate_answers"]
