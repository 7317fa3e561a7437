# @package _global_
# evaluate.py: rate-1/2 LDPC with 16-QAM at 64 x 32.
defaults:
  - override /detector: layered_plus

compare: [ep]
system:
  users: 32
  modulation: 16qam
code:
  rate: 0.5
  length: 288
sweep:
  start: -6
  rate: 1.0e-2
stop:
  min_drops: 100
  max_bits: 2.0e+6
