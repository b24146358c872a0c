# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_steps: 1000
gradient_clip_val: 0.1
log_every_n_steps: 1
devices: 1
num_nodes: 1
strategy: auto
