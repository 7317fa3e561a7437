# Approximate message passing (LAMA), with one variance and no damping. It is for i.i.d. channels.
name: amp
stages:
  amp:
    family: ubp.Amp
    layers: 50
