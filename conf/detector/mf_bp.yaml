# The paper's "MF-based BP".
name: mf_bp
stages:
  mf:
    family: MfGabp
    layers: 16
    sigma: 2.0
    damping: 0.0
    activation: f3
    node_selection: sweep
    sets: 4
# Without a stage in front, its LLRs are overconfident. No decision changes.
calibration:
  gain: 0.8
