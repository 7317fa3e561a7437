# @package _global_
# train.py: the shipped layered_plus for QPSK. The mix keeps it ahead of MMSE away from 64 x 48.
defaults:
  - override /detector: layered_plus

system:
  vectors_per_channel: 8
mix:
  - { weight: 12, snr_db: [-6, -1] }
  - { snr_db: [-10, -6] }
  - { snr_db: [-1, 8] }
  - { snr_db: [-7, -2], system: { users: 40 } }
  - { snr_db: [-10, -4], system: { users: 16 } }
  - { snr_db: [-3, 8], system: { antennas: 32, users: 24 } }
  - { snr_db: [-9, -5], system: { antennas: 128, users: 96, vectors_per_channel: 2 } }
  - { snr_db: [-3, 14], channel: { spread_deg: 10 } }
  - { snr_db: [-10, -5], channel: { kind: rayleigh } }
training:
  loss: cross_entropy
  steps: 1500
  channels_per_step: 48
  learning_rate: 0.02
  earlier_layers: 3
  validations: 5
  validation_vectors: 60000
