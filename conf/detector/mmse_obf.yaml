# The group filters alone: the paper's "MMSE w/ OBF".
name: mmse_obf
stages:
  mmse:
    family: MmseBp
    layers: 1
