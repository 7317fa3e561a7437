# @package _global_
# What evaluate.py assumes on link=pilots, where a drop holds many vectors.
stop:
  min_drops: 100
  max_bits: 5.0e+6
