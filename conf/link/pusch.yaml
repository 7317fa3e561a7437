# @package _global_
# 5G uplink slots by TS 38.211, 38.212 and 38.214. A drop is a slot, with one transport block a user.
defaults:
  - override /receiver: layered_joint
  - override /channel: umi

link:
  kind: pusch
  prbs: 4
  mcs: 14 # this, layers, bands and power_db take one value, or one for each user
  mcs_table: 1
  layers: 1
  bands: null # [[first PRB, count], ...]
  subcarrier_spacing_khz: 30
  mapping_type: A
  symbols: [0, 14] # [first, count]
  dmrs_type: null # null: the first with a port for each layer
  dmrs_length: null
  dmrs_additional: 1
  cdm_groups: null # those without data; null: all
  ports: null
  transmissions: 1 # the most that HARQ gives a block
  rv: 0 # of the first; retransmissions go on in the order 0, 2, 3, 1
  tbs_lbrm: null # bits; null: the whole buffer
  transform_precoding: false # not built, and refused
  pi2_bpsk: false
  decoder: fused
  iterations: 20
  power_db: 0
  silent: []
  counted: null # null: all users that are not silent
  top_timing_offset_us: 0
  top_frequency_offset_hz: 0
  offset_domain: frequency
  phase_noise_deg: 0 # the rms change of each user's phase in a symbol
  interferers: 0
  interference_db: 10 # of each, above the noise
  interference_band: null
  gives_n0: true
  n0_error_db: 0
system:
  antennas: 16
  users: 8
  modulation: null # link.mcs sets it
  vectors_per_channel: null
