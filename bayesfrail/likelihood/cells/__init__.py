"""Deaths and exposures as observations."""
