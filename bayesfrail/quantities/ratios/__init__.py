"""The public import path of `HazardRatios`."""
