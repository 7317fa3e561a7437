"""Fused CPU kernels in Numba. They repeat the PyTorch definitions, and tests hold them to those.

Importing this package's modules imports Numba, so their callers import them on first use.
"""
