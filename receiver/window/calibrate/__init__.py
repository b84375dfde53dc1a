"""The Calibrate page: its forms, and the views of a calibration and of a survey."""
