"""The transmitters: who sends which pulse when, and what arrives."""
