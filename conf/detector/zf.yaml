# Zero forcing. It needs at least as many antennas as users.
name: zf
stages:
  zf:
    family: ubp.Zf
    layers: 1
