# A short search for every vector. Only those still in doubt go on to EP layers, which guide wider
# searches. The shipped weights serve every size, channel and modulation.
name: layered_search
pretrained: layered_search
universal: true
learn: [dropped_weight, dropped_slope, memory, gain, knee, guide_gain, guide_knee, guide_share,
  guide_odds, odds_by_lost, odds_by_misfit, odds_by_evidence, damping, floor]
stages:
  short:
    family: ubp.ListSearch
    layers: 1
    paths: 16
    margin: 8
    order: users
    settle_below: -3.6
    misfit_weight: 1.25
    evidence_weight: 1
    most_misfit: 2
    whole_up_to: 256
    skip_above: 0.2
    small: { settle_below: -2 }
    scalars: { knee: 15, dropped_slope: 1.5 }
  ep: { family: Ep, layers: 3, damping: 0.3, gain: 0.8, floor: 0.1 }
  guided:
    family: ubp.ListSearch
    layers: 1
    paths: 48
    small: { paths: 16 }
    guide: 0.15
    guide_floor: 0.15
    settle_below: 1.5
    misfit_weight: 3
    evidence_weight: 1.7
    noise_weight: 50
    most_misfit: 2
    scalars: { knee: 15, dropped_slope: 1.5 }
  long_ep: { family: Ep, layers: 10, damping: 0.5, gain: 0.8, floor: 0.1 }
  wide:
    family: ubp.ListSearch
    layers: 1
    paths: 128
    guide: 0.25
    guide_floor: 0.2
    settle_below: 3
    misfit_weight: 3.5
    evidence_weight: 1.5
    most_misfit: 2
    scalars: { knee: 15, dropped_slope: 1.5 }
  last_ep: { family: Ep, layers: 3, damping: 0.3, gain: 0.7, floor: 0.1 }
  widest:
    family: ubp.ListSearch
    layers: 1
    paths: 1024
    margin: 16
    guide: 0.1
    guide_floor: 0.15
    most_misfit: 2
    scalars: { knee: 15, dropped_slope: 1.5 }
