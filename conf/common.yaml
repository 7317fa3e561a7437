# What evaluate.yaml and train.yaml share. docs/configuration.md explains every key.
system:
  antennas: 64
  users: 48
  modulation: qpsk
  vectors_per_channel: 1
beams: # null follows the size: (8, 8, 16) at the paper's
  groups: null
  beams_per_group: null
  users_per_group: null
  kind: dft
  shared: true
estimation:
  method: perfect
  pilots: null
  boost_db: 0
weights: null
imports: []
seed: 0
device: cpu
out: runs/${oc.env:UNFOLDED_BP_RUN,${now:%Y-%m-%d_%H-%M-%S_%f}}

# A run's folder is claimed by the job, so Hydra writes nothing into it.
hydra:
  run:
    dir: .
  sweep:
    dir: ${out}
  output_subdir: null
  job:
    chdir: false
  help:
    template: |
      ${hydra.help.header}
      Choose from these groups with group=option:

      $APP_CONFIG_GROUPS
      Change any of these keys with key=value:

      $CONFIG
