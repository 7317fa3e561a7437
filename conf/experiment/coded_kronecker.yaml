# @package _global_
# evaluate.py: rate-3/4 LDPC with 16-QAM on Kronecker channels (0.7) of 32 x 16.
defaults:
  - override /detector: layered_search
  - override /channel: kronecker

compare:
  - ep
  - { preset: ep, name: ep_0.95, stages: { ep: { damping: 0.95 } } }
system:
  antennas: 32
  users: 16
  modulation: 16qam
code:
  rate: 0.75
  length: 288
sweep:
  start: 2
  rate: 1.0e-2
stop:
  min_drops: 100
  max_bits: 2.0e+6
  together: false
convergence: { vectors: 0 }
