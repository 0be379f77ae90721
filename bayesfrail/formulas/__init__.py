"""From the text of a formula to factors and columns. Nothing here knows of hazards."""
