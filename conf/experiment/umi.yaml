# @package _global_
# evaluate.py: 3GPP UMi at 64 x 32. Its drops are slow to draw, so each carries many vectors.
defaults:
  - override /detector: layered_plus
  - override /channel: 3gpp

compare: [layered, ep, mmse]
system:
  users: 32
  vectors_per_channel: 64
sweep:
  start: -10
  step: 2
  stop: 16
  rate: 1.0e-3
stop:
  min_drops: 400
  max_bits: 1638400 # 400 drops
convergence:
  vectors: 0
