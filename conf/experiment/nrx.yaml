# @package _global_
# evaluate.py: the test case of NVIDIA's neural receiver, with its published curves laid over.
defaults:
  - override /link: pusch
  - override /channel: tdl

compare: [layered_turbo, true_search, ls_mmse]
system: { antennas: 4, users: 2 }
link: { prbs: 132, ports: [0, 2] }
channel:
  profile: [B100, C300]
  top_doppler_hz: [400, 100]
reference: nrx
sweep: { start: 2.5, step: 0.5, rate: 0.01 }
stop: { block_errors: 200, max_bits: 2.3e+8, together: false } # 1,513 slots
