"""Families of layers that estimate the channel of a slot."""
