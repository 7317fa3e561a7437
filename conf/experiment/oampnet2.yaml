# @package _global_
# train.py: the shipped oampnet2. It gets the steps and loss of layered_plus, and may spend all
# of them on the size at which the two are compared.
defaults:
  - override /detector: oampnet2

system:
  vectors_per_channel: 8
mix:
  - { weight: 12, snr_db: [-6, -1] }
  - { snr_db: [-10, -6] }
  - { snr_db: [-1, 8] }
training:
  loss: cross_entropy
  steps: 1500
  channels_per_step: 48
  learning_rate: 0.01
  earlier_layers: 3
  validations: 5
  validation_vectors: 30000
