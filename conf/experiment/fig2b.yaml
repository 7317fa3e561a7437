# @package _global_
# evaluate.py: the paper's Fig. 2(b), with the matched-filter bound.
compare: [mmse, ep, mmse_obf, mmse_bp, mf_bp, bound]
system:
  vectors_per_channel: 4
sweep:
  start: -10
  stop: 10
stop: # enough to know the crossings of MMSE, EP and layered BP to 0.2 dB
  bit_errors: 1900
  max_bits: 1.8e+7
  together: false # EP need not run on while the bound collects its errors
