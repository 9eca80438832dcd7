"""What is only for labels: the class head, its training, and the calibration."""
