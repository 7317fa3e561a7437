# The paper's channel, eq. (3) and (4).
kind: one_ring
spread_deg: 15 # the whole width
sector_deg: 120
segments: null # null: as many as there are groups
whole_degrees: false # true: distinct whole-degree angles in place of segments
