# @package _global_
# train.py: the shipped ep_learned, over sizes, channels and modulations.
defaults:
  - override /detector: ep_learned
  - override /channel: rayleigh

system:
  antennas: 8
  users: 8
  modulation: 16qam
  vectors_per_channel: 1
mix:
  - { weight: 2, snr_db: [9, 17], system: { vectors_per_channel: 8 } }
  - { weight: 2, snr_db: [2, 7], system: { antennas: 24, users: 24 } }
  - { weight: 2, snr_db: [4, 9], system: { antennas: 32, users: 16, vectors_per_channel: 2 }, channel: { kind: kronecker } }
  - { snr_db: [-8, -2], system: { antennas: 32, users: 20, modulation: qpsk }, channel: { kind: one_ring } }
training:
  loss: bit_errors
  steps: 1050
  channels_per_step: 48
  learning_rate: 0.05
  gradient_clip: 0.5
  validations: 3
  validation_vectors: 40000
