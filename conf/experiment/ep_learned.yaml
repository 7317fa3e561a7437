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
  - { snr_db: [6, 16], system: { vectors_per_channel: 8 } }
  - { weight: 2, snr_db: [0, 5], system: { antennas: 24, users: 24 } }
  - { weight: 2, snr_db: [0, 6], system: { antennas: 48, users: 24 }, channel: { kind: kronecker } }
  - { snr_db: [-9, -2], system: { antennas: 32, users: 20, modulation: qpsk }, channel: { kind: one_ring } }
training:
  loss: log_loss
  steps: 300
  channels_per_step: 32
  learning_rate: 0.004
  gradient_clip: 0.2
  validations: 3
  validation_vectors: 24000
