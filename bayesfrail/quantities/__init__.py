"""Two public import paths, whose classes are defined in `results` and `prediction`."""
