# Arguments of Lightning's Trainer.
devices: 1
