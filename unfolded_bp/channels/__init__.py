"""Channel sources, one a file, all with the interface of `source.py`."""
