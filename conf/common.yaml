defaults:
  - launching
  - _self_

#: Where to compute: `auto` (CUDA if present), `cpu`, `cuda`, `cuda:N` or `mps`.
device: auto
#: Fix the order of a GPU's sums, so that reruns give the same counts. It is slower.
deterministic: false
#: The iterations of each detector that iterates. A `learned` one keeps the number that it was trained with.
iterations: 2
