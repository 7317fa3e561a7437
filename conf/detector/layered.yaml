# The paper's detector, with (Ka, Kb) = (8, 8).
name: layered
stages:
  mmse:
    family: MmseBp
    layers: 8
    damping: 0.0
  mf:
    family: MfGabp
    layers: 8
    sigma: 2.0
    damping: 0.0
    activation: f3
    node_selection: sweep
    sets: 4
