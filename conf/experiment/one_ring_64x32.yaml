# @package _global_
# evaluate.py: BER, as it was published, on CMDNet's one-ring channels of 64 x 32 with QPSK.
defaults:
  - override /detector: layered_search

compare: [ml, ep_learned, ep, amp, mmse, zf]
system:
  users: 32
channel:
  spread_deg: 40
  whole_degrees: true
snr_axis: received
reference: one_ring_64x32
sweep: { start: 2, step: 2, stop: 16, rate: 1.0e-4 }
stop: { bit_errors: 1000, max_bits: 3.0e+6, together: false }
convergence: { vectors: 0 }
