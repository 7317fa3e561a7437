"""Named means of an answer, or of a layer's readout: one measure a file."""
