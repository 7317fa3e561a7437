# @package _global_
# What train.py assumes on link=pusch.
snr_db: [-2, 3]
training:
  channels_per_step: 3
