"""Detectors for small systems, with one received vector in each lane."""
