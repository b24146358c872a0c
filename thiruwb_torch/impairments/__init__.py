"""What the air and the radio do to the received chips, beyond the Gaussian noise and the users that are known."""
