"""Arrays, special functions, gradients and optimisers. Nothing here knows of mortality."""
