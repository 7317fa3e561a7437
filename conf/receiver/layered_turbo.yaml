# layered_joint with the decoder between its two rounds. Its extrinsic LLRs sharpen the soft symbols,
# and are the search's prior.
name: layered_turbo
pretrained: layered_turbo
learn: [start, delays, shifts, beams, neighbours, step, margin, data.doubt, data.spread,
  last.error_gain, decoder.feedback, prior_gain]
fallback: [ls_irc, ls_mmse]
stages:
  survey: { family: Survey }
  pilots: { family: Wiener, layers: 2, network: 12 }
  noise: { family: Noise }
  phase: { family: Phase, layers: 3 }
  white_pilots: { family: Wiener, layers: 1, network: 12 }
  pilot_beams: { family: Beams, layers: 2, network: 12 }
  # No gradient passes the decoder, so training would tune these values for the soft symbols alone,
  # and cost a fully loaded cell 0.1 dB. They are fixed.
  first:
    family: Detect
    recheck: true
    error_gain: 2.3
    detector:
      stages:
        ep: { family: Ep, layers: 3, damping: [0.15, 0.15, 0.07], gain: [1.03, 1.03, 2.13], floor: [0.07, 0.07, 0.3] }
  decoder: { family: Decode, iterations: 6 }
  data: { family: Wiener, layers: 1, network: 12 }
  data_beams: { family: Beams, layers: 1, network: 12 }
  data_noise: { family: Noise, reach: 6 }
  last:
    family: Detect
    detector: layered_search
    error_gain: 1.5
    recheck: true
    stand_in:
      learn: [damping, gain, floor]
      stages: { ep: { family: Ep, layers: 3, damping: 0.5, gain: 0.9, floor: 0.05 } }
