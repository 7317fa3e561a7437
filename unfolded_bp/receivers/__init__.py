"""Receivers: channel stages and detectors in turn, given a slot and its pilots."""
