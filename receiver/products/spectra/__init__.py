"""Each beam's total power and spectra, as CSV and SDFITS."""
