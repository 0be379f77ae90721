"""The checks that every fit and every maximum passes through."""
