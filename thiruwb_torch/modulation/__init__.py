"""Modulations other than the paper's antipodal one: where their pulses go, and what their symbols mean."""
