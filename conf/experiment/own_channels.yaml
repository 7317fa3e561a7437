# @package _global_
# train.py: a detector for your channel file. Give channel.path=...
defaults:
  - override /detector: spectral
  - override /channel: file

system:
  vectors_per_channel: 16
snr_db: [0, 30] # narrow it to where your link works
training:
  steps: 1000
  channels_per_step: 32
  earlier_layers: 3
  validation_vectors: 20000
