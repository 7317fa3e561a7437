# @package _global_
# evaluate.py: the paper's detector beside variations of it, all on the same samples.
compare:
  - { preset: layered, name: no_node_selection, stages: { mf: { node_selection: none } } }
  - { preset: layered, name: one_set_a_layer, stages: { mf: { node_selection: single } } }
  - { preset: layered, name: f2, stages: { mf: { activation: f2 } } }
  - { preset: layered, name: sigma_1, stages: { mf: { sigma: 1 } } }
  - { preset: layered, name: sigma_3, stages: { mf: { sigma: 3 } } }
  - { preset: layered, name: sigma_4, stages: { mf: { sigma: 4 } } }
  - { preset: layered, name: split_2_14, stages: { mmse: { layers: 2 }, mf: { layers: 14 } } }
  - { preset: layered, name: split_4_12, stages: { mmse: { layers: 4 }, mf: { layers: 12 } } }
  - { preset: layered, name: split_12_4, stages: { mmse: { layers: 12 }, mf: { layers: 4 } } }
snr_db: [-4, 0]
stop:
  min_drops: 30000
