#: The step at which training ends. Any other argument of Lightning's Trainer is added as `+trainer.NAME=VALUE`.
max_steps: 1000
#: The largest norm of the gradient.
gradient_clip_val: 0.1
#: The steps between logged training losses.
log_every_n_steps: 1
#: The ranks on each machine.
devices: 1
#: The number of machines.
num_nodes: 1
#: How Lightning shares the work among the ranks.
strategy: auto
