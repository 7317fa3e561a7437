# Maximum likelihood. K-best finds a radius, and a sphere decoder then proves or improves its answer.
# A run says how many vectors exceeded the budget of nodes, and so stayed unproved.
name: ml
stages:
  start:
    family: ubp.ListSearch
    layers: 1
    paths: 1024
    margin: 16
  sphere:
    family: ubp.SphereSearch
    layers: 1
    nodes: 262144
