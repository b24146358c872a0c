"""The Rake's samples as one linear model, with their true noise covariance."""
