_target_: thiruwb_torch.Ldpc
#: A parity-check matrix: alist, `.qc`, CSV, `.npy`, `.npz` or `.mat`. Without one, a regular code of the packet's length is built.
path: null
#: The matrix itself, as rows of 0 and 1.
matrix: null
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
