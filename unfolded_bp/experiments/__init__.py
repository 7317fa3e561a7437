"""`evaluate` and `fit`, with their run folders: what the commands and notebooks call."""
