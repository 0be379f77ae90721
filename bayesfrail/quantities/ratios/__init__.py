"""The table of hazard ratios, for a posterior, a maximum or Cox regression."""
