# The paper's structure, with sigma, damping, f1 and f3 learned in each layer.
name: layered_learned
pretrained: layered_learned
learn: [sigma, damping, f1, f3]
stages:
  mmse:
    family: MmseBp
    layers: 8
  mf:
    family: MfGabp
    layers: 8
calibration: {} # fitted when training ends
