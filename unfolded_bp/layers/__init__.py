"""The layer families in PyTorch: the definition of every detector, one family a file."""
