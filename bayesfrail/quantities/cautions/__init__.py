"""The checks that look at each result."""
