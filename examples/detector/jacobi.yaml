# Linear MMSE, then six layers of the family in examples/jacobi.py.
name: jacobi
learn: [step, interference, f1]
stages:
  mmse:
    family: MmseBp
    layers: 1
    scope: array
  mine:
    family: Jacobi
    layers: 6
