# GEPNet (Kosasih et al.): ten EP layers that share a graph network. The shipped weights are for
# 8 x 8 and 16-QAM.
name: gepnet
pretrained: gepnet
learn: [damping]
stages:
  ep:
    family: ubp.GepNet
    layers: 10
    damping: 0.97 # the paper keeps 0.7, from which a short training does not recover
