"""One model for each stratum, fitted separately or partially pooled."""
