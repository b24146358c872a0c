"""Sources of impulse responses: statistical models and measured files."""
