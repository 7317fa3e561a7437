# Least squares, six layers of the family in examples/smoothing.py, and linear MMSE.
name: smoothing
learn: [step, error_left]
stages:
  ls: { family: LeastSquares }
  mine: { family: Smoothing, layers: 6 }
  last: { family: Detect, detector: mmse }
