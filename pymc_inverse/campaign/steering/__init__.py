"""Choose the next runs from those made so far."""
