carrier_prbs: 11
carrier_offset: 24
cell_id: 042
slot_number: 18
grants:
  - { slot: 0, rnti: 0x4601, first_prb: 0, prbs: 6, mcs: 9 }
  - { slot: 0, rnti: 0x4602, first_prb: 6, prbs: 5, mcs: 24, harq_process: 3 }
  - { slot: 1, rnti: 0x4603, first_prb: 2, prbs: 3, mcs: 0 }
  - { slot: 3, rnti: 0x4601, first_prb: 1, prbs: 8, mcs: 14 }
  - { slot: 3, rnti: 0x4603, first_prb: 3, prbs: 4, mcs: 5, ports: 2 }
  - { slot: 4, rnti: 0x4602, first_prb: 2, prbs: 7, mcs: 31, harq_process: 3, rv: 2 }
