"""What every capture consists of, whatever its format: files, stores of samples, and segments."""
