# Least squares, and a linear MMSE that rejects interference by the covariance of the pilots' residuals.
name: ls_irc
stages:
  survey: { family: Survey } # for N0
  ls: { family: LeastSquares, smoothing: 2 }
  noise: { family: Noise, cell: 2, reach: 12, drift: false }
  last: { family: Detect, detector: mmse }
