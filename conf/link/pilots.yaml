# @package _global_
# The paper's flat channel, which nobody is given: orthogonal pilots, and then data.
defaults:
  - override /receiver: layered_joint

link:
  kind: pilots
  vectors: 144 # of data
  pilots: null # null: as many as there are users
  boost_db: 0
system:
  vectors_per_channel: null
