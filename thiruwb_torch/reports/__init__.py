"""Tables, plots and TensorBoard events.

Matplotlib and TensorBoard are imported only when they are used.
"""
