# The paper's "EP w/o OBF". Its damping factor of 0.2 weighs the new value; this one the old.
name: ep
stages:
  ep:
    family: Ep
    layers: 16
    damping: 0.8
# EP's cavities are overconfident. Fitted on validation samples; no decision changes.
calibration:
  gain: 0.94
  knee: 3.9
