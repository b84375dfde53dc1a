"""The adapter for SoapySDR radios."""
