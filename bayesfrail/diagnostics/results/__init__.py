"""The diagnostics that every result of a fit passes through."""
