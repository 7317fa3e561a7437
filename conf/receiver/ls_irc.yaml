# A base station's classical receiver: least squares without the offsets, a phase for each symbol,
# and a linear MMSE that rejects interference by the covariance of the pilots' residuals.
name: ls_irc
stages:
  survey: { family: Survey }
  ls: { family: Smoothed }
  noise: { family: Noise, cell: 4, drift: false }
  phase: { family: Phase, layers: 2 }
  last: { family: Detect, detector: mmse }
