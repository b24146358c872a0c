#: The pulse's class, or a function from a tensor of times in chips to real values. Either can be your own, and gets the
#: other settings of `pulse`.
_target_: thiruwb_torch.Sinc
