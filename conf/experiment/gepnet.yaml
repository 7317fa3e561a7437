# @package _global_
# train.py: the shipped gepnet, for i.i.d. channels of 8 x 8 with 16-QAM.
defaults:
  - override /detector: gepnet
  - override /channel: rayleigh

system:
  antennas: 8
  users: 8
  modulation: 16qam
  vectors_per_channel: 1
snr_db: [9, 16]
training:
  loss: cross_entropy
  steps: 2400
  channels_per_step: 64
  learning_rate: 0.002
  gradient_clip: 1.0
  validations: 4
  validation_vectors: 8000
