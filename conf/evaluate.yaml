defaults:
  - common
  - _self_
  - detector: layered
  - receiver: null
  - channel: one_ring
  - link: flat
  - optional link/evaluate@_global_: ${link}
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

compare: []
snr_db: null # a number or a list; null takes the sweep
snr_axis: es_n0 # or eb_n0, or received (M Es/N0)
metric: ber # or ser
sweep:
  start: -8
  step: 1
  stop: 30
  rate: null # the error rate of interest; null: 1e-4, or with `plot` each run's own
stop:
  bit_errors: 500
  block_errors: 200
  min_drops: 1000
  max_bits: 1.0e+7
  together: true
code:
  rate: null
  length: 576
  iterations: 20
  outer_iterations: 1
  decoder: sionna # or fused, which is far faster on a CPU
convergence:
  vectors: 500
  snr_db: null
backend: auto
batch: null # drops in a batch; null follows the size and the device
plot: []
title: null
reference: null # a CSV file of points to lay over the figure

hydra:
  help:
    header: "Measure error rates, as in: detector=layered compare=[ep,mmse] snr_db=[-4,-2,0]"
