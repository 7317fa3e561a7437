# @package _global_
# evaluate.py: rate-3/4 LDPC with QPSK at 64 x 48.
defaults:
  - override /detector: layered_plus

compare: [ep]
code:
  rate: 0.75
  length: 288
sweep:
  start: -9
  rate: 1.0e-2
stop:
  min_drops: 100
  max_bits: 2.0e+6
