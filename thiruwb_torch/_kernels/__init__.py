"""Functions with a short definition in plain torch, some with a faster spelling for a CPU or for the compiler."""
