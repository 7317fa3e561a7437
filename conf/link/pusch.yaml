# @package _global_
# 5G uplink slots from Sionna's transmitter. A drop is a slot, with one transport block a user.
defaults:
  - override /receiver: layered_joint
  - override /channel: umi

link:
  kind: pusch
  prbs: 4
  mcs: 14
  mcs_table: 1
  subcarrier_spacing_khz: 30
  dmrs_type: null # null: the first with a port for each user
  dmrs_length: null
  dmrs_additional: 1
  ports: null
  decoder: fused
  iterations: 20
system:
  antennas: 16
  users: 8
  modulation: null # link.mcs sets it
  vectors_per_channel: null
