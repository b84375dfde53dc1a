"""From a `[[beam]]` to a plan: weights, designs, steering in the background, and warnings."""
