defaults:
  - common
  - _self_
  - detector: layered
  - receiver: null
  - channel: one_ring
  - link: flat
  - optional link/train@_global_: ${link}
  - trainer: single
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

system:
  vectors_per_channel: 4
learn: null # null takes the detector's own list, or else [sigma, damping]
tie: [] # scalars that have one value for all layers of a stage
snr_db: [-6, 0] # each channel draws its SNR from this range
mix: [] # scenarios, each a change to system, channel, beams, estimation or snr_db
training:
  steps: null # 60, or what the run in `out` began with; likewise the next two
  loss: null # bit_errors; or cross_entropy, log_loss
  validations: null # 4; each is also a checkpoint
  channels_per_step: 32
  learning_rate: 0.03 # Adam's, with cosine decay
  gradient_clip: 0.05 # on the gradient's norm
  earlier_layers: 0 # layers before the last that enter the loss
  earlier_weight: 0.05
  layer_by_layer: false
  validation_vectors: 10000 # at each of three SNRs

hydra:
  help:
    header: "Learn a detector's parameters, as in: learn=[sigma,damping,f3] out=runs/mine"
