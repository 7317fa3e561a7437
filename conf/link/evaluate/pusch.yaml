# @package _global_
# What evaluate.py assumes on link=pusch, where a drop holds thousands of bits.
sweep:
  start: -4
  rate: 0.1
stop:
  block_errors: 100
  min_drops: 48
  max_bits: 5.0e+6
convergence:
  vectors: 4000
