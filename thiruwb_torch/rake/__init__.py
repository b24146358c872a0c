"""From chips to one combined sample a pulse, with a model of what collides with it."""
