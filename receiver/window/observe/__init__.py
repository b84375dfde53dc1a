"""The Observe page: the live plots, and the controls of the beam, the radios and a replay."""
