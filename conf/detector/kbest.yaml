# K-best search with MMSE ordering and a fixed list. The best path decides.
name: kbest
stages:
  search:
    family: ubp.ListSearch
    layers: 1
    paths: 64
    margin: null
    decision: best_path
