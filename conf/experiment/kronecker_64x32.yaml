# @package _global_
# evaluate.py: SER against received SNR on Kronecker channels (0.7) of 64 x 32, with 16-QAM.
defaults:
  - override /detector: layered_search
  - override /channel: kronecker

compare: [ml, ep_learned, ep, oampnet2_kronecker, amp, mmse, zf]
system:
  users: 32
  modulation: 16qam
metric: ser
snr_axis: received
reference: kronecker_64x32
sweep: { start: 15, step: 1, stop: 26, rate: 1.0e-3 }
stop: { bit_errors: 600, max_bits: 2.0e+6, together: false }
convergence: { vectors: 0 }
