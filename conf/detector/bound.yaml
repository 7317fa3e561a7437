# The matched-filter bound. It is told the other users' symbols, so it exists in simulation only.
name: bound
genie: true
