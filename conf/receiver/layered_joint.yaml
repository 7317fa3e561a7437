# Channel layers on the pilots, EP, channel layers on the soft symbols, and the search. The shipped
# weights serve every size, band and modulation.
name: layered_joint
pretrained: layered_joint
learn: [start, delays, shifts, beams, neighbours, step, margin, data.doubt, data.spread, error_gain,
  first.feedback]
fallback: [ls_irc, ls_mmse]
stages:
  survey: { family: Survey }
  pilots: { family: Wiener, layers: 2, network: 12 }
  noise: { family: Noise }
  phase: { family: Phase, layers: 3 }
  white_pilots: { family: Wiener, layers: 1, network: 12 }
  pilot_beams: { family: Beams, layers: 2, network: 12 }
  first:
    family: Detect
    recheck: true
    detector: &ep
      learn: [damping, gain, floor]
      stages: { ep: { family: Ep, layers: 3, damping: 0.5, gain: 0.9, floor: 0.05 } }
  data: { family: Wiener, layers: 1, network: 12 }
  data_beams: { family: Beams, layers: 1, network: 12 }
  data_noise: { family: Noise, reach: 6 }
  last: { family: Detect, detector: layered_search, stand_in: *ep, error_gain: 1.5, recheck: true }
