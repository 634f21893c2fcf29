"""Finding the mark: the detector, spans and backgrounds."""
