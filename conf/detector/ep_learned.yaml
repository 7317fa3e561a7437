# EP with a damping, a gain on the cavity and a floor under the variance learned for each layer.
name: ep_learned
pretrained: ep_learned
universal: true
learn: [damping, gain, floor]
stages:
  ep:
    family: Ep
    layers: 16
    # Heavy damping first, which is best at high SNR, then light damping, which is best at low SNR.
    damping: [0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7]
    gain: 1.0
    floor: 0.001
calibration: { knee: 4.0 } # fitted when training ends
