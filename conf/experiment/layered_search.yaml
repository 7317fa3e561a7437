# @package _global_
# train.py: the shipped layered_search. Only its soft outputs and EP layers learn, so the mix
# leans towards the SNRs at which codes work.
defaults:
  - override /detector: layered_search

system:
  vectors_per_channel: 1
mix:
  - { snr_db: [-12, -3], system: { antennas: 32, users: 24 } }
  - { snr_db: [-13, -5], system: { users: 32 } }
  - { snr_db: [-6, 2], system: { antennas: 32, users: 16, modulation: 16qam } }
  - { weight: 2, snr_db: [-1, 6], system: { antennas: 32, users: 16, modulation: 16qam }, channel: { kind: kronecker } }
  - { snr_db: [0, 8], system: { antennas: 32, users: 12 }, channel: { kind: kronecker, receive: 0.9, transmit: 0.9 } }
  - { weight: 2, snr_db: [-2, 4], system: { antennas: 24, users: 24, modulation: 16qam }, channel: { kind: rayleigh } }
  - { snr_db: [-4, -1], system: { antennas: 48, users: 48, modulation: 16qam }, channel: { kind: rayleigh } }
  - { snr_db: [-7, 0], system: { antennas: 16, users: 24 }, channel: { kind: rayleigh } }
  - { snr_db: [7, 15], system: { antennas: 12, users: 12, modulation: 64qam }, channel: { kind: rayleigh } }
  - { snr_db: [0, 12], system: { antennas: 6, users: 6, modulation: 16qam }, channel: { kind: rayleigh } }
training:
  loss: log_loss
  steps: 420
  channels_per_step: 32
  learning_rate: 0.05
  gradient_clip: 1.0
  validations: 1
  validation_vectors: 6000
