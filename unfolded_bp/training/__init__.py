"""Learning a detector's parameters with Lightning."""
