# Lightning's DDP. Each rank draws its own training.channels_per_step.
strategy: ddp
devices: 2
num_nodes: 1
