# @package _global_
# evaluate.py: the paper's Fig. 2(a).
defaults:
  - fig2b

system:
  users: 40
