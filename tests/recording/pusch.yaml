prbs: 5
mcs: [9, 17]
rnti: [17921, 17922]
ports: [0, 1]
cell_id: 42
slot_number: 19
slot_step: 1
dmrs_additional: 2
cdm_groups: 1
