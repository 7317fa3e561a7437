"""Monte Carlo: batches, counts, intervals, stopping and resuming."""
