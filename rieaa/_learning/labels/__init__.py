"""What is only for labels: the lift, its training, and the calibration."""
