#: The code's class, which can be your own.
_target_: thiruwb_torch.Convolutional
#: The generators in octal, whose highest bit is D⁰.
polynomials: [5, 7]
#: Make the code recursive and systematic, with the first polynomial as its feedback.
recursive: false
#: Add the tail that ends in state 0.
terminated: true
#: Use max-log BCJR, which decides as Viterbi does.
max_log: false
#: Put the decoder inside the loop of each detector that iterates. `false` decodes after it.
in_loop: true
