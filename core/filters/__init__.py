"""Operations on plain arrays: blurs, closings, maxima, thresholds and grouped statistics."""
