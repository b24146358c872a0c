"""The standard comparison: a user's detectors on a frozen suite of scenarios, against stored and tuned rivals."""
