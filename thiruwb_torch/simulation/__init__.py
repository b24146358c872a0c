"""Random packets as a detector observes them, made without visiting every chip."""
