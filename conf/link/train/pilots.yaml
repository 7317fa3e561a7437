# @package _global_
# What train.py assumes on link=pilots.
training:
  channels_per_step: 1
  validation_vectors: 3000
