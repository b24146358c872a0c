#: The step at which training ends. Any other argument of Lightning's Trainer is added as `+trainer.NAME=VALUE`.
max_steps: 1000
#: The largest norm of the gradient.
gradient_clip_val: 0.1
#: The steps between logged training losses.
log_every_n_steps: 1
#: The batches whose gradients make one step. `null` is 1.
accumulate_grad_batches: null
#: `32`, as `null` is, or `64`.
precision: null
#: Lightning callbacks to add, as `[{_target_:NAME}]`. A progress bar among them replaces the toolkit's.
callbacks: null
#: Lightning loggers to add, in the same form.
logger: null
#: The ranks on each machine.
devices: 1
#: The number of machines.
num_nodes: 1
#: How Lightning shares the work among the ranks.
strategy: auto
