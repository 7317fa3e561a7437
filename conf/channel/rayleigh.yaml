# Independent CN(0, 1) entries.
kind: rayleigh
