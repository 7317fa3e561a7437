# Linear MMSE over all antennas: the paper's "MMSE w/o OBF".
name: mmse
stages:
  mmse:
    family: MmseBp
    layers: 1
    scope: array
