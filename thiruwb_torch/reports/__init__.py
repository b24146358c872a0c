"""Tables, plots and TensorBoard events. matplotlib and TensorBoard are imported only when they are used."""
