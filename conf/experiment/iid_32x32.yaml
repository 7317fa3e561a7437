# @package _global_
# evaluate.py: BER, as it was published, on i.i.d. channels of 32 x 32 with 16-QAM.
defaults:
  - override /detector: layered_search
  - override /channel: rayleigh

compare: [ml, ep_learned, ep, amp, mmse, zf]
system:
  antennas: 32
  users: 32
  modulation: 16qam
snr_axis: received
reference: iid_32x32
sweep: { start: 15, step: 1, stop: 30, rate: 1.0e-3 }
stop: { bit_errors: 1500, max_bits: 2.0e+6, together: false }
convergence: { vectors: 0 }
