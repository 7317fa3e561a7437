# @package _global_
# train.py: the shipped oampnet2_kronecker.
defaults:
  - override /detector: oampnet2_kronecker
  - override /channel: kronecker

system:
  users: 32
  modulation: 16qam
  vectors_per_channel: 16
snr_db: [3, 8]
training:
  loss: cross_entropy
  steps: 600
  channels_per_step: 16
  learning_rate: 0.03
  gradient_clip: 0.5
  validations: 2
  validation_vectors: 10000
