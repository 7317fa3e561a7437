# @package _global_
# train.py: a detector for your channel file. Give channel.path=...
defaults:
  - override /detector: spectral
  - override /channel: file

detector:
  calibration: { gain: 1.0, knee: 1000.0 } # the loss takes the raw LLRs
system:
  vectors_per_channel: 16
snr_db: [0, 30] # narrow it to where your link works
training:
  loss: cross_entropy
  validations: 10
  steps: 1000
  channels_per_step: 32
  earlier_layers: 3
  validation_vectors: 20000
