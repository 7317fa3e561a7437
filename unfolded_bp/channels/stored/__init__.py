"""Reading channel files: their formats, which array to take, and what its axes mean."""
