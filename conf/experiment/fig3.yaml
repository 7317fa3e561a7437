# @package _global_
# evaluate.py: the paper's Fig. 3 and Table I, with measured time.
complexity:
  users: [8, 16, 24, 32, 40, 48, 56, 64]
  vectors_per_channel: 64
