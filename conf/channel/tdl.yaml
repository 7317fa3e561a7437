# TR 38.901's tapped delay lines from Sionna, with uncorrelated antennas.
kind: tdl
profile: A # A to E, or B100, C300 and the like; users take a list's entries in turn
delay_spread_ns: 100 # for A to E: a number, or a range [low, high]
top_doppler_hz: 100
