# @package _global_
# train.py: the shipped layered_plus for 16-QAM, at 64 x 32.
defaults:
  - override /detector: layered_plus

system:
  users: 32
  modulation: 16qam
  vectors_per_channel: 6
mix:
  - { weight: 6, snr_db: [-1, 5] }
  - { weight: 2, snr_db: [-8, -1] }
  - { snr_db: [5, 16] }
training:
  loss: cross_entropy
  steps: 1200
  channels_per_step: 48
  learning_rate: 0.02
  earlier_layers: 3
  validations: 6
  validation_vectors: 20000
