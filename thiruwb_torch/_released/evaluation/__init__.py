"""Opening the `state.json` and `results.json` of earlier releases."""
