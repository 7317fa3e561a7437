# @package _global_
# evaluate.py: the paper's Fig. 2(b), with the matched-filter bound.
compare: [mmse, ep, mmse_obf, mmse_bp, mf_bp, bound]
system:
  vectors_per_channel: 4
sweep:
  start: -10
  stop: 10
stop:
  bit_errors: 2500
  max_bits: 2.4e+7
  together: false # EP need not run on while the bound collects its errors
