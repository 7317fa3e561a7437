# EP with a damping, a gain on the cavity and a floor under the variance learned for each layer.
name: ep_learned
pretrained: ep_learned
universal: true
learn: [damping, gain, floor]
stages:
  ep:
    family: Ep
    layers: 16
    damping: 0.9
    gain: 0.8
    floor: 0.02
calibration: { knee: 4.0 } # fitted when training ends
