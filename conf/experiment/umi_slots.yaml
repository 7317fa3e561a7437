# @package _global_
# evaluate.py: every receiver on 5G slots of 8 users at 16 antennas, in 3GPP's urban micro cell.
defaults:
  - override /link: pusch

compare: [layered_turbo, true_search, lmmse_search, ls_mmse]
sweep: { start: -3, step: 0.5, rate: 0.01 }
stop: { block_errors: 200, max_bits: 2.0e+7, together: false } # 1,086 slots
