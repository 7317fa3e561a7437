# @package _global_
# evaluate.py: the paper's Fig. 2(b), with the matched-filter bound.
compare: [mmse, ep, mmse_obf, mmse_bp, mf_bp, bound]
sweep:
  start: -10
  stop: 10
stop:
  bit_errors: 3000
  max_bits: 2.0e+7
