# @package _global_
# train.py: the shipped layered_learned.
defaults:
  - override /detector: layered_learned

system:
  vectors_per_channel: 4
mix:
  - { weight: 6, snr_db: [-6, -1] }
  - { snr_db: [-10, -6] }
  - { weight: 2, snr_db: [-1, 20] }
training:
  loss: cross_entropy
  steps: 800
  channels_per_step: 32
  validations: 4
  validation_vectors: 30000
