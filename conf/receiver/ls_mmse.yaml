# Sionna's default receiver: least squares with linear interpolation, and linear MMSE.
name: ls_mmse
stages:
  ls: { family: LeastSquares }
  last: { family: Detect, detector: mmse }
