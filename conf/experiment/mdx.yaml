# @package _global_
# evaluate.py: the test case of the MDX receiver, with its published curves laid over.
defaults:
  - override /link: pusch
  - override /channel: tdl

compare: [layered_turbo, true_search, ls_mmse]
system: { antennas: 16, users: 4 }
link: { prbs: 273 }
channel:
  profile: A
  delay_spread_ns: [10, 300]
  top_doppler_hz: 325
reference: mdx
sweep: { start: -3.5, step: 0.25, rate: 0.01 }
stop: { block_errors: 100, min_drops: 30, max_bits: 6.0e+8, together: false } # 954 slots
convergence: { vectors: 0 }
