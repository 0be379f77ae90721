"""What unobserved frailty changes: effects that it hides, and gaps that it closes."""
