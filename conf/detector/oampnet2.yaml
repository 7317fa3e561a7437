# The learned baseline of He, Wen, Jin and Li, as deep as the other detectors.
name: oampnet2
pretrained: oampnet2
learn: [gamma, theta, phi, xi]
stages:
  oamp:
    family: OampNet2
    layers: 16
calibration: {} # fitted when training ends
