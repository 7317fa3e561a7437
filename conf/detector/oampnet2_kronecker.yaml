# OAMP-Net2 as deep as the published OAMP-Net, trained for Kronecker 0.7 at 64 x 32 with 16-QAM.
name: oampnet2_kronecker
pretrained: oampnet2_kronecker
learn: [gamma, theta, phi, xi]
stages:
  oamp:
    family: OampNet2
    layers: 10
calibration: {} # fitted when training ends
