"""What people believe of their own survival: the methods of Kutlu-Koc and Kalwij (2013)."""

from bayesfrail.subjective.answers import Answers, simulate_answers
from bayesfrail.subjective.regression import Regression
from bayesfrail.subjective.rounded import RoundedRegression

__all__ = ["Answers", "Regression", "RoundedRegression", "simulate_answers"]
