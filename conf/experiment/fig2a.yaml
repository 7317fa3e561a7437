# @package _global_
# evaluate.py: the paper's Fig. 2(a).
defaults:
  - fig2b
  - _self_

system:
  users: 40
