"""The heavy steps of the channel layers, with a subcarrier or a small matrix in each lane."""
