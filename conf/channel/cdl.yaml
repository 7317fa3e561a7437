# TR 38.901's clustered delay lines from Sionna, with the users spread over a sector.
kind: cdl
profile: C # A to E
delay_spread_ns: 100
rows: 1
cross_polarised: true
top_speed: 3 # m/s
carrier_ghz: 3.5
