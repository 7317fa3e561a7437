# EP with a damping, a gain on the cavity and a floor under the variance learned for each layer.
name: ep_learned
pretrained: ep_learned
universal: true
learn: [damping, gain, floor]
stages:
  ep:
    family: Ep
    layers: 16
    # A low gain keeps the first layers from settling on a wrong answer. The last ones converge.
    damping: 0.5
    gain: 0.43..0.95
    floor: 0.001
    least_site: 1.0
    witness: 8
calibration: { knee: 4.0 } # fitted when training ends
