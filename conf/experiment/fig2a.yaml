# @package _global_
# evaluate.py: the paper's Fig. 2(a).
defaults:
  - fig2b
  - _self_

system:
  users: 40
stop: # the curves are steeper than with 48 users
  bit_errors: 1000
  max_bits: 1.0e+7
