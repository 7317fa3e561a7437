# @package _global_
# evaluate.py: SER against received SNR on i.i.d. channels of 8 x 8, with 16-QAM.
defaults:
  - override /detector: layered_search
  - override /channel: rayleigh

compare:
  - ml
  - gepnet
  - ep_learned
  - { preset: ep, stages: { ep: { layers: 10, damping: 0.9 } } } # as published
  - amp
  - mmse
  - zf
system:
  antennas: 8
  users: 8
  modulation: 16qam
metric: ser
snr_axis: received
reference: iid_8x8
batch: 100 # gepnet's messages then stay in the cache
sweep: { start: 10, step: 2.5, stop: 35, rate: 1.0e-3 }
stop: { bit_errors: 400, max_bits: 1.5e+6, together: false }
convergence: { vectors: 0 }
