"""Labels of age groups."""

from math import inf

import pytest

import bayesfrail as bf
from bayesfrail.readers.ages import age_group

LABELS = {
    (0, 1): ["0", "<1", "< 1 year", "under 1", "Less than 1 year", "Y_LT1", "Age 0", "0.0"],
    (0, 5): ["00-04", "<5", "<=4", "Y_LE4", "Aged 4 years and under"],
    (1, 4): ["1-4", "1 - 4 years", "Y1-4"],
    (50, 1): ["50", " 50 years old", "Y50"],
    (50, 5): ["50–54", "50 to 54", "Y50-54", "50_54", "[50, 55)", "(50.0, 55.0]", "50 to under 55"],
    (85, inf): ["85+", "85 and over", "85 years or older", "Y_GE85", "≥85", "[85, inf)", "85plus"],
}


@pytest.mark.parametrize(("group", "labels"), LABELS.items())
def test_usual_labels(group, labels):
    assert {label: age_group(label, 1) for label in labels} == dict.fromkeys(labels, group)


@pytest.mark.parametrize(
    "label", ["", "Total", "54-50", "<0", "50.5", "-5", ">85", "[50, 55]", "1-11 months", "1950"]
)
def test_other_labels_are_refused(label):
    with pytest.raises(bf.DataError, match="Line 7 has the age"):
        age_group(label, 7)
