# TR 38.901's urban micro cell from Sionna, with moving users and a panel of antennas.
kind: umi
rows: 1
cross_polarised: true
top_speed: 3 # m/s
indoor_share: 0.8
carrier_ghz: 3.5
