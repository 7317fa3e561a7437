# @package _global_
# Received grids or raw samples from your own files. Block errors are counted by CRC.
defaults:
  - override /receiver: layered_turbo

link:
  kind: recorded
  path: ??? # a file or a folder of grids, or NAME.sigmf-meta
  pusch: ??? # a YAML file with the slots' settings
  variable: null
  axes: null # such as [subcarriers, symbols, antennas, slots]
  n0: null # a hint at the noise power
