# Maximum likelihood. K-best finds a radius, and a sphere decoder then proves or improves its answer.
# A run says how many vectors exceeded the budget of nodes, and so stayed unproved.
# A list alone gives rough LLRs on large systems, so EP guides it as in layered_search.
name: ml
stages:
  ep: { family: Ep, layers: 8, damping: 0.4, gain: 0.8, floor: 0.1 }
  start:
    family: ubp.ListSearch
    layers: 1
    paths: 1024
    margin: 16
    guide: 0.1
    guide_floor: 0.15
    most_misfit: 2
    scalars: { dropped_slope: 1.3, knee: 11, guide_gain: 0.8, guide_knee: 10, guide_share: 0.02 }
  sphere:
    family: ubp.SphereSearch
    layers: 1
    nodes: 262144
