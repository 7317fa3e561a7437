# @package _global_
# evaluate.py: a quicker Fig. 2(b), for trying departures from the paper.
compare: [ep, mmse, mf_bp]
sweep:
  start: -10
  stop: 10
stop:
  max_bits: 3.0e+6
