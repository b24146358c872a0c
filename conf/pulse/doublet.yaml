_target_: thiruwb_torch.Doublet
#: The Gaussian doublet's τ, in chips.
tau: 0.4
