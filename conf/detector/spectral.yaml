# MMSE-BP over the whole array with a prior variance a layer: for strongly correlated channels.
# These are starting values. Train it on your channels with experiment=own_channels.
name: spectral
learn: [prior_variance, damping, f1]
stages:
  mmse:
    family: SpectralBp
    layers: 16
    scope: array
    prior_variance: [1, 0.7, 0.5, 0.35, 0.25, 0.18, 0.13, 0.09, 0.06, 0.045, 0.03, 0.02, 0.015, 0.01, 0.007, 0.005]
    damping: 0.3
# Fitted to these starting values on one-ring channels, and again when training ends.
calibration:
  gain: 0.82
  knee: 3.0
fallback: mmse # for a vector that MMSE's decisions fit better
