"""The LDPC codes of 5G: their graphs, an encoder, and decoders."""
