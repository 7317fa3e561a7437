# Channels from a file, or from a folder of files. docs/channels.md has the details.
kind: file
path: ???
variable: null # the array's name, or [real_part, imaginary_part]
axes: null # such as [users, antennas, samples]
normalise: user # user, global or none
train_share: 0.6 # the leading share of the samples that evaluation leaves to training
part: null # for evaluation: test (the default), train, validation or all
