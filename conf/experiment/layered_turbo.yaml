# @package _global_
# train.py: the shipped layered_turbo, on the mix of layered_joint.
defaults:
  - layered_joint
  - override /receiver: layered_turbo
