"""Finding the mark: the detector and what it returns."""
