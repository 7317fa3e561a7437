# Exponential correlation: R_ij = receive^|i-j| among the antennas, and likewise among the users.
kind: kronecker
receive: 0.7
transmit: 0.7
