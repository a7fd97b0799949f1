"""The studies of the calibration: `intervals` for the error bars, and `biases` for the biases."""
