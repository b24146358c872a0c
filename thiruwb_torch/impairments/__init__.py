"""What the air and the radio add to the Gaussian noise and the known users."""
