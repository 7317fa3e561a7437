# @package _global_
# train.py: the shipped layered_joint, over cells, sizes, bands, modulations and impairments. No
# entry is a tapped delay line, so that those can test it.
defaults:
  - override /link: pusch

link:
  gives_n0: false
mix:
  - { weight: 2, snr_db: [-3, 2] }
  - { snr_db: [-11, -7], link: { mcs: 5 } }
  - { snr_db: [7, 13], system: { antennas: 4, users: 4 } }
  - { snr_db: [-2, 3], channel: { kind: uma, top_speed: 30, indoor_share: 0 } }
  - { snr_db: [-1, 3], system: { antennas: 48, users: 10 }, link: { mcs: 20 }, channel: { rows: 4 } }
  - { snr_db: [2, 7], system: { antennas: 4, users: 2 }, link: { prbs: 24 }, channel: { top_speed: 25 } }
  - { snr_db: [11, 18], system: { users: 4 }, link: { mcs: 24, mcs_table: 2 }, channel: { kind: uma, top_speed: 15 } }
  - { snr_db: [-1, 4], system: { antennas: 8, users: 3 }, link: { prbs: 16 }, channel: { kind: cdl, profile: [A, B, C], delay_spread_ns: [10, 600], top_speed: 20 } }
  - { snr_db: [-5, -1], system: { users: 4 }, link: { prbs: 8 }, channel: { kind: rayleigh } }
  # Offsets, another cell, unlike users, few pilots, fast users and lines of sight.
  - { snr_db: [-3, 2], link: { top_timing_offset_us: 1, top_frequency_offset_hz: 300 } }
  - { snr_db: [-1, 4], link: { interferers: 1 } }
  - { snr_db: [5, 10], system: { antennas: 4, users: 2 }, link: { prbs: 16, interferers: 1, top_timing_offset_us: 1 }, channel: { kind: uma, top_speed: 20 } }
  - { snr_db: [-3, 3], system: { users: 5 }, link: { prbs: 4, mcs: [5, 14, 20, 14, 14], power_db: [-7.5, 0, 7.5, 0, 0], bands: [null, null, null, [0, 2], null], silent: [4] } }
  - { snr_db: [5, 25], system: { antennas: 8, users: 4 }, link: { dmrs_additional: 0, top_frequency_offset_hz: 200 }, channel: { top_speed: 15 } }
  - { snr_db: [8, 35], system: { antennas: 8, users: 3 }, link: { mcs: 20 }, channel: { kind: cdl, profile: [B, D, E], delay_spread_ns: [10, 1000], top_speed: 120 } }
  - { snr_db: [10, 35], system: { antennas: 4, users: 3 }, link: { prbs: 2, mcs: 24, subcarrier_spacing_khz: 15, dmrs_type: 2, dmrs_additional: 2, top_timing_offset_us: 1 }, channel: { kind: uma, top_speed: 40, indoor_share: 0 } }
  # Oscillators.
  - { snr_db: [-1, 4], system: { antennas: 8, users: 2 }, link: { prbs: 8, phase_noise_deg: 8 } }
  - { snr_db: [9, 16], system: { antennas: 8, users: 3 }, link: { prbs: 6, mcs: 24, phase_noise_deg: 4 } }
  # High SNRs, at which errors of the model outweigh the noise.
  - { snr_db: [28, 48], system: { antennas: 8, users: 6 }, link: { prbs: 2, mcs: 22, dmrs_additional: 0 }, channel: { kind: kronecker, receive: 0.98, transmit: 0 } }
  - { snr_db: [22, 34], system: { antennas: 4, users: 4 }, link: { prbs: 4, mcs: 22, mcs_table: 2, dmrs_additional: 0, cdm_groups: 1, silent: [0, 1], interferers: 2, interference_band: [1, 2] }, channel: { top_speed: 1 } }
  - { snr_db: [22, 40], system: { antennas: 8, users: 4 }, link: { prbs: 2, mcs: 24, mcs_table: 2, interferers: 1, interference_db: 25 }, channel: { kind: cdl, profile: [B, D], delay_spread_ns: [10, 100], top_speed: 25 } }
  - snr_db: [-6, -1]
    system: { antennas: 32, users: 20, modulation: qpsk }
    link: { kind: pilots }
    channel: { kind: one_ring }
    code: { rate: 0.75, length: 288 }
training:
  steps: 1380
  learning_rate: 0.01
  validations: 1 # a few slots at high SNRs would otherwise choose weights that have not settled
  validation_vectors: 24000
