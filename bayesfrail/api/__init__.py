"""What users call. Each class is a thin front on the layers before it."""
