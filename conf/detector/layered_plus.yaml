# One MMSE-BP layer over the whole array, then variance-tracking layers. Not the paper's.
name: layered_plus
pretrained: layered_plus
learn: [interference, onsager, damping, replica_damping, gain, ceiling, noise_floor, anchor]
stages:
  mmse:
    family: MmseBp
    layers: 1
    scope: array
  mf:
    family: Gamp
    layers: 15
calibration: {} # fitted when training ends
fallback: mmse # for a vector that MMSE's decisions fit better
