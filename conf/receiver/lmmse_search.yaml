# The linear MMSE estimate by the covariances of the channel's model, so in simulation only.
name: lmmse_search
covariance: true
stages:
  lmmse: { family: Lmmse }
  beams: { family: Beams }
  last: { family: Detect, detector: layered_search }
