# Linear MMSE, then three layers of the family in examples/recurrent.py.
name: recurrent
learn: [f3]
stages:
  mmse:
    family: MmseBp
    layers: 1
    scope: array
  mine:
    family: Recurrent
    layers: 3
