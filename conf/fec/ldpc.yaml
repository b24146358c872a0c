_target_: thiruwb_torch.Ldpc
#: An alist file. `null` builds a regular code of the packet's length.
path: null
#: The most iterations of sum-product, each time that the decoder runs.
iterations: 20
#: Stop a word once it passes all its checks.
early_stop: true
#: The ones in each column of a regular code.
column_weight: 3
#: The ones in each row of a regular code.
row_weight: 6
#: The seed of a regular code.
seed: 0
in_loop: true
