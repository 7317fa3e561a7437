# Channels from a file, or from a folder of files. docs/channels.md has the details.
kind: file
path: ???
variable: null # the array's name, or [real_part, imaginary_part]
axes: null # such as [users, antennas, samples]; or quadriga, deepmimo, sionna_cir, sionna_cfr
normalise: user # user, global or none
empty: leave_out # or keep: matrices in which a user is all zero
inspect: false # true: show what the file holds and how it would be read, and simulate nothing
train_share: 0.6 # the leading share of the samples that evaluation leaves to training
part: null # for evaluation: test (the default), train, validation or all
