"""Detectors: stacks of stages, their descriptions, their weights and their fast path."""
