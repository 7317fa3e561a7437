# TR 38.901 uplink channels from Sionna, for a linear array.
kind: 3gpp
scenario: umi # umi or uma
carrier_ghz: 3.5
