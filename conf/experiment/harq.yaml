# @package _global_
# evaluate.py: throughput with up to four transmissions of a block, on the channels of `nrx`.
defaults:
  - override /link: pusch
  - override /channel: tdl
  - override /receiver: layered_turbo

compare: [ls_irc]
system: { antennas: 4, users: 2 }
link: { prbs: 24, ports: [0, 2], transmissions: 4 }
channel:
  profile: [B100, C300]
  top_doppler_hz: [400, 100]
snr_db: "-8:1:8"
stop: { block_errors: 1.0e+6, max_bits: 1.1059e+7 } # 400 slots
