"""The shared channel of the 5G uplink, by 3GPP TS 38.211, 38.212 and 38.214."""
